"""`pfsfuse CONFIG DIR -o OPTIONS`, which is what `mount -t fuse` and fstab run."""

from typing import NoReturn

from pfsfuse.cli.main import run
from pfsfuse.cli.mounts.mount import mount


def main() -> NoReturn:
    run(mount, "pfsfuse")
