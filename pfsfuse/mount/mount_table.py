"""The kernel's table of mounts: finding one of ours, changing its flags, and removing it.

Nothing here sends a request to a mount, so all of it works while the daemon is stuck or gone.
"""

import os
import re
import subprocess
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

from pfsfuse.errors import UserError
from pfsfuse.system import mount_calls

FILE_SYSTEM_TYPE = "fuse.pfsfuse"
MS_REMOUNT = 32
MS_FLAGS = {"ro": 1, "nosuid": 2, "nodev": 4, "noexec": 8, "sync": 16, "dirsync": 128}
MS_FLAGS |= {"noatime": 1 << 10, "nodiratime": 1 << 11, "relatime": 1 << 21, "strictatime": 1 << 24}
UNMOUNT_S = 15.0


@dataclass(frozen=True, slots=True)
class MountEntry:
    path: Path
    device: str  # "major:minor", which no other mount has while this one lasts
    owner: int  # the user who mounted it
    flags: frozenset[str]


def find_mount(directory: Path) -> MountEntry | None:
    """The pfsfuse mount on exactly this directory; of several, the one on top."""
    mounts = {entry.path: entry for entry in _mounts()}
    # Resolving a path looks at its last part too, so first try without that.
    plain = directory.absolute()
    return mounts.get(plain.parent.resolve() / plain.name) or mounts.get(Path(os.path.realpath(plain)))


def set_flags(mount_point: Path, flags: Collection[str]) -> None:
    """Make these the mount's flags. Words that are not in `MS_FLAGS` change nothing. Needs root."""
    mount_calls.remount(mount_point, MS_REMOUNT | sum(MS_FLAGS.get(flag, 0) for flag in set(flags)))


def unmount(mount_point: Path, device: str) -> None:
    """Detach the mount, even if it is busy; but not another one that has taken its place."""
    if not any((entry.path, entry.device) == (mount_point, device) for entry in _mounts()):
        return
    try:
        mount_calls.detach_mount(mount_point)
    except PermissionError:
        command = ["fusermount3", "-u", "-z", "--", str(mount_point)]
        result = subprocess.run(command, capture_output=True, text=True, timeout=UNMOUNT_S)
        if result.returncode:
            raise UserError(f"cannot unmount {mount_point}: {result.stderr}") from None


def _mounts() -> list[MountEntry]:
    entries = []
    for line in os.fsdecode(Path("/proc/self/mountinfo").read_bytes()).split("\n")[:-1]:
        mount, file_system = (half.split(" ") for half in line.split(" - ", 1))
        if file_system[0] == FILE_SYSTEM_TYPE:
            path = re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), mount[4])
            options = dict(word.partition("=")[::2] for word in file_system[2].split(","))
            flags = frozenset([*mount[5].split(","), *options])
            entries.append(MountEntry(Path(path), mount[2], int(options["user_id"]), flags))
    return entries
