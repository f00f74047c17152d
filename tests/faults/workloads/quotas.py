"""A directory whose quota all writers keep running into."""

import errno
import os
from random import Random

from pfsfuse.mount.commands import wire
from pfsfuse.mount.commands.caller_side import MountedDirectory
from pfsfuse.protocol.messages.quotas import QuotaList
from tests.faults.model import UNIT, Violation
from tests.faults.workloads.base import opened, stamps, write_all

LIMITED = "limited"
MAX_BYTES, MAX_FILES = 300 * UNIT, 6


class FullQuota:
    """Writers add and grow files until they are refused, and then remove one. No limit may be passed."""

    def __init__(self, home: int) -> None:
        os.mkdir(LIMITED, dir_fd=home)
        with opened(home, LIMITED, os.O_RDONLY) as directory:
            MountedDirectory(directory).change(wire.SetQuota(MAX_BYTES, MAX_FILES))

    def write(self, home: int, writer: int, random: Random) -> None:
        with opened(home, LIMITED, os.O_RDONLY) as directory:
            own = [name for name in os.listdir(directory) if name.startswith(f"{writer}-")]
            name = random.choice([*own, f"{writer}-{next(stamps)}"])
            try:
                with opened(directory, name, os.O_WRONLY | os.O_CREAT) as descriptor:
                    for _ in range(random.randint(1, 8)):
                        write_all(
                            descriptor, bytes(random.choice((1, 30)) * UNIT), os.fstat(descriptor).st_size
                        )
            except OSError as error:
                if error.errno != errno.EDQUOT:
                    raise
                if own:
                    os.unlink(random.choice(own), dir_fd=directory)

    def check(self, home: int, mount: int, random: Random | None) -> None:
        with opened(home, LIMITED, os.O_RDONLY) as directory:
            quota = MountedDirectory(directory).ask(wire.ListQuotas(), QuotaList).quotas[0]
        _check_limits(LIMITED, quota.used_bytes, quota.used_files)


def check_frozen_copy(home: int, snapshot: str) -> None:
    """A snapshot shows all sizes at one instant, and owes nothing to the server's counts."""
    with opened(home, f"{snapshot}/{LIMITED}", os.O_RDONLY) as directory:
        sizes = [os.stat(name, dir_fd=directory).st_size for name in os.listdir(directory)]
    _check_limits(f"{snapshot}/{LIMITED}", sum(sizes), len(sizes))


def _check_limits(path: str, used_bytes: int, used_files: int) -> None:
    if used_bytes > MAX_BYTES or used_files > MAX_FILES:
        raise Violation(f"{path} is past its quota, with {used_bytes} bytes in {used_files} files")
