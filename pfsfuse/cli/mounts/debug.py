"""`pfs debug`: switches a running mount's log of requests."""

import errno
import fcntl
import json
import os
import struct
from pathlib import Path

import click

from pfsfuse.cli.mounts._mounted import ask_mount
from pfsfuse.client.metadata.xattrs import STATS
from pfsfuse.errors import UserError
from pfsfuse.mount.fuse.request_log import OFF, ON, QUERY, SWITCH_IOCTL


@click.command()
@click.argument("directory", metavar="DIR", type=click.Path(path_type=Path, readable=False))
@click.option("--on/--off", "wanted", default=None, help="Start or stop logging.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
def debug(directory: Path, wanted: bool | None, as_json: bool) -> None:
    """Log the requests of the mount that holds DIR, with their times.

    The lines go to the mount's log. Without --on or --off, shows whether that is being done.
    """
    ask_mount(directory, STATS)  # another file system could read the ioctl in its own way
    descriptor = os.open(directory, os.O_RDONLY)
    try:
        argument = struct.pack("=I", QUERY if wanted is None else ON if wanted else OFF)
        is_on = any(fcntl.ioctl(descriptor, SWITCH_IOCTL, argument))
    except OSError as error:
        if error.errno == errno.EPERM:
            raise UserError(f"only root and the user who mounted {directory} may switch its log") from None
        if error.errno == errno.ENOTTY:
            raise UserError(f"the mount of {directory} runs an older pfsfuse; mount it again") from None
        raise
    finally:
        os.close(descriptor)
    if as_json:
        click.echo(json.dumps({"debug": is_on}))
    else:
        click.echo("Requests are written to the mount's log." if is_on else "Requests are not logged.")
