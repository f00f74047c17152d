"""Mount options: which are the kernel's, which are the client's, and which are for `mount` alone."""

import difflib
from collections.abc import Iterable
from dataclasses import dataclass, field

from pfsfuse.config import CLIENT_KEYS
from pfsfuse.errors import UserError

KERNEL = (
    *("ro", "rw", "suid", "nosuid", "dev", "nodev", "exec", "noexec", "sync", "async", "dirsync"),
    *("atime", "noatime", "allow_other", "allow_root", "default_permissions"),
)
# These concern `mount` and systemd, or access times, which are never kept.
IGNORED = (
    *("defaults", "auto", "noauto", "user", "users", "nouser", "owner", "group", "_netdev", "nofail"),
    *("comment", "relatime", "norelatime", "strictatime", "nodiratime", "diratime", "lazytime"),
)


@dataclass(slots=True)
class MountOptions:
    kernel: list[str] = field(default_factory=list)
    client: dict[str, str] = field(default_factory=dict)


def parse_options(lists: Iterable[str]) -> MountOptions:
    options = MountOptions()
    for option in (word.strip() for words in lists for word in words.split(",")):
        key, has_value, value = option.partition("=")
        if option in ("sync", "dirsync"):
            options.client["dirsync"] = "true"
        if key in CLIENT_KEYS and option not in KERNEL:
            if not has_value:
                raise UserError(f"the mount option {key} needs a value: {key}=VALUE")
            options.client[key] = value
        elif option in KERNEL:
            opposite = {"ro": "rw", "rw": "ro"}.get(option) or (
                option[2:] if option[:2] == "no" else f"no{option}"
            )
            options.kernel = [*(kept for kept in options.kernel if kept not in (option, opposite)), option]
        elif key and key not in IGNORED and not key.lower().startswith("x-"):
            nearest = difflib.get_close_matches(key, [*CLIENT_KEYS, *KERNEL, *IGNORED], 1)
            raise UserError(
                f"unknown mount option {option!r}" + "".join(f"; did you mean {n}?" for n in nearest)
            )
    return options
