"""`pfs clone`"""

import errno
import os
from pathlib import Path

import click

from pfsfuse.errors import fail
from pfsfuse.mount.commands.caller_side import end_on_interrupt, mounted_directory


@click.command()
@click.argument("source", type=click.Path(path_type=Path, readable=False))
@click.argument("target", type=click.Path(path_type=Path, readable=False))
def clone(source: Path, target: Path) -> None:
    """Make a writable copy of a file, a tree or a snapshot, without copying data.

    Both paths are in the same mount. TARGET is the copy's name, and must not exist yet.
    """
    end_on_interrupt()
    is_taken = os.path.lexists(target)
    # A mount's top, . and .. are no entries of the directory above.
    place = target if is_taken and target.is_dir() else target.parent
    with mounted_directory(place, f"clone {source} to {target}") as mounted:
        if is_taken:
            raise fail(errno.EEXIST, "the target exists; give the name that the copy is to have")
        mounted.clone(source, os.fsencode(target.name))
