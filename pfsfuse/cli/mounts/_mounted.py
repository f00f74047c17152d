"""Asks a mount's daemon, through the extended attributes that it answers itself."""

import errno
import json
import os
from pathlib import Path
from typing import Any

from pfsfuse.errors import UserError


def ask_mount(path: Path, attribute: bytes) -> dict[str, Any]:
    try:
        answer = json.loads(os.getxattr(path, attribute))
    except OSError as error:
        if error.errno not in (errno.ENODATA, errno.EOPNOTSUPP):
            raise
        answer = None
    except ValueError:
        answer = None
    if not isinstance(answer, dict):
        raise UserError(f"{path} is not a file or a directory in a pfsfuse mount")
    return answer
