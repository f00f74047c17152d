"""Mount options: which are the kernel's, which are the client's, and which are for `mount` alone."""

import difflib
from collections.abc import Iterable
from dataclasses import dataclass, field
from enum import Enum

from pfsfuse.config import CLIENT_KEYS
from pfsfuse.errors import UserError


class AccessTimes(Enum):
    """When a read records its time."""

    NEVER = "noatime"
    RELATIVE = "relatime"  # if the last access is older than the last change, or than a day
    STRICT = "strictatime"
    RELATIVE_FILES = "relatime,nodiratime"
    STRICT_FILES = "strictatime,nodiratime"


OPPOSITES = (("ro", "rw"), ("suid", "nosuid"), ("dev", "nodev"), ("exec", "noexec"), ("sync", "async"))
KERNEL = (*(name for pair in OPPOSITES for name in pair), "dirsync")
KERNEL += ("allow_other", "allow_root", "default_permissions")
ACCESS_TIMES = {name: AccessTimes(name) for name in ("noatime", "relatime", "strictatime")}
ACCESS_TIMES["atime"] = AccessTimes.RELATIVE
DIRECTORY_TIMES = ("diratime", "nodiratime")
# These concern `mount` and systemd, or refine access times in ways that make no difference here.
IGNORED = (
    *("defaults", "auto", "noauto", "user", "users", "nouser", "owner", "group", "_netdev", "nofail"),
    *("comment", "norelatime", "nostrictatime", "lazytime", "nolazytime"),
    *("user_id", "group_id"),  # `mount -o remount` copies these two from the mount table
)
# Other file systems have these, and a near miss in spelling would be bad advice.
UNSUPPORTED = dict.fromkeys(("uid", "gid"), "files keep their own owners; change them with chown")
UNSUPPORTED |= dict.fromkeys(("umask", "fmask", "dmask", "mode"), "files keep their own modes; use chmod")


@dataclass(slots=True)
class MountOptions:
    flags: list[str] = field(default_factory=list)  # of `KERNEL`
    client: dict[str, str] = field(default_factory=dict)
    times: AccessTimes = AccessTimes.NEVER
    remount: bool = False
    subdir: str = ""  # empty if not given

    @property
    def kernel(self) -> list[str]:
        """For libfuse. Of the options for access times, all its versions know `noatime` only."""
        return [*self.flags, "noatime"] if self.times is AccessTimes.NEVER else self.flags

    @property
    def access_times(self) -> AccessTimes:
        """What the daemon records. A read-only mount records nothing."""
        return AccessTimes.NEVER if "ro" in self.flags else self.times


def parse_options(lists: Iterable[str]) -> MountOptions:
    """Each item is a list with commas. Of two options that contradict each other, the later one holds."""
    options, times, spares_directories = MountOptions(), None, False
    for option in (word.strip() for words in lists for word in words.split(",")):
        key, has_value, value = option.partition("=")
        if option in KERNEL:
            replaced = next((pair for pair in OPPOSITES if option in pair), (option,))
            options.flags = [*(kept for kept in options.flags if kept not in replaced), option]
        elif option in ACCESS_TIMES:
            times = ACCESS_TIMES[option]
        elif option in DIRECTORY_TIMES:
            spares_directories = option == "nodiratime"
        elif option == "remount":
            options.remount = True
        elif key == "subdir":
            options.subdir = _normal_subdir(value)
        elif key in CLIENT_KEYS:
            if not has_value:
                raise UserError(f"the mount option {key} needs a value: {key}=VALUE")
            options.client[key] = value
        elif key and key not in IGNORED and not key.lower().startswith("x-"):
            raise UserError(_complaint(option, key))
    options.times = times or AccessTimes.NEVER
    if spares_directories and times is not AccessTimes.NEVER:  # it asks for the times of files
        options.times = (
            AccessTimes.STRICT_FILES if times is AccessTimes.STRICT else AccessTimes.RELATIVE_FILES
        )
    if "sync" in options.flags or "dirsync" in options.flags:
        options.client["dirsync"] = "true"
    return options


def _normal_subdir(path: str) -> str:
    names = [name for name in path.split("/") if name not in ("", ".")]
    if not path.startswith("/") or ".." in names:
        raise UserError(
            "the mount option subdir takes a path from the cluster's root, without ..: subdir=/PATH"
        )
    return "/" + "/".join(names)


def _complaint(option: str, key: str) -> str:
    if key in UNSUPPORTED:
        return f"the mount option {key} is not supported: {UNSUPPORTED[key]}"
    if key in KERNEL or key in ACCESS_TIMES:
        return f"the mount option {key} takes no value"
    # What has a value can only be meant as an option that takes one.
    known = [*CLIENT_KEYS, "subdir"]
    if key == option:
        known += [*KERNEL, *ACCESS_TIMES, *DIRECTORY_TIMES, *IGNORED]
    nearest = difflib.get_close_matches(key, known, 1)
    return f"unknown mount option {option!r}" + "".join(f"; did you mean {name}?" for name in nearest)
