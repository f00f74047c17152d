"""From a request's path to the names in the store."""

import re
from dataclasses import dataclass
from urllib.parse import unquote_to_bytes

from pfsfuse.servers.gateway.backends.base import Namespace
from pfsfuse.servers.gateway.errors import HttpError

_MAX_PATH_BYTES = 4095
_BAD_ESCAPE = re.compile(rb"%(?![0-9A-Fa-f]{2})")
# Everything that some reader takes for the end of a line, or a terminal for a command.
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029]")


@dataclass(frozen=True)
class Target:
    names: Namespace
    must_be_directory: bool  # The path ends in a slash, or is the root.


def parse_target(raw_path: bytes) -> Target:
    """Split before decoding, so that an encoded slash can never separate names."""
    segments = raw_path.split(b"/")
    if segments[:2] != [b"", b"ds3"]:
        raise HttpError(404, "everything is under /ds3/")
    if _BAD_ESCAPE.search(raw_path):
        raise HttpError(400, "bad percent-encoding; write a percent sign as %25")
    has_final_slash = not segments[-1]
    names = tuple(map(unquote_to_bytes, segments[2 : -1 if has_final_slash else None]))
    for name in names:
        if name in (b"", b".", b"..") or b"/" in name or b"\0" in name:
            raise HttpError(400, "a name cannot be empty, '.' or '..', or hold a slash or NUL")
    if len(b"/".join(names)) > _MAX_PATH_BYTES:
        raise HttpError(400, f"a path has at most {_MAX_PATH_BYTES} bytes")
    return Target(names, has_final_slash or not names)


def is_printable(name: bytes) -> bool:
    """Whether a name is UTF-8 without control characters."""
    try:
        return not _CONTROL.search(name.decode())
    except UnicodeDecodeError:
        return False
