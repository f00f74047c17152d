"""Claiming a cache directory: it must be this user's and this cluster's, and not in use."""

import fcntl
import os
import time
from pathlib import Path

import msgspec

from pfsfuse.errors import UserError

FORMAT_VERSION = 1
IDENTITY, NEW_IDENTITY = "cache.json", "cache.new"
HARMLESS = {NEW_IDENTITY, "lost+found"}
MAX_IDENTITY_BYTES = 4096
LOCK_PATIENCE_S = 3.0  # `umount` returns before the daemon has exited


class Identity(msgspec.Struct):
    format_version: int
    cluster: str = ""


def claim(directory: Path, cluster: str) -> int:
    """Returns a descriptor of the directory, which holds its lock. It may block."""
    try:
        directory.mkdir(mode=0o700, parents=True, exist_ok=True)
        descriptor = os.open(directory, os.O_RDONLY | os.O_DIRECTORY)
        try:
            if os.fstat(descriptor).st_uid != os.geteuid():
                raise UserError(f"the cache_dir {directory} belongs to another user")
            _lock(descriptor, directory)
            _identify(descriptor, directory, cluster)
            os.fchmod(descriptor, 0o700)
        except BaseException:
            os.close(descriptor)
            raise
    except OSError as error:
        raise UserError(f"cannot use the cache_dir {directory}: {error.strerror}") from None
    return descriptor


def open_in(directory: int, name: str, flags: int = 0) -> int:
    return os.open(name, os.O_RDWR | os.O_NOFOLLOW | flags, 0o600, dir_fd=directory)


def _lock(descriptor: int, directory: Path) -> None:
    deadline = time.monotonic() + LOCK_PATIENCE_S
    while True:
        try:
            return fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            if time.monotonic() > deadline:
                raise UserError(f"the cache_dir {directory} is in use by another mount or program") from None
            time.sleep(0.02)


def _identify(descriptor: int, directory: Path, cluster: str) -> None:
    names = set(os.listdir(descriptor)) - HARMLESS
    if not names:
        with open(open_in(descriptor, NEW_IDENTITY, os.O_CREAT | os.O_TRUNC), "wb") as new:
            new.write(msgspec.json.encode(Identity(FORMAT_VERSION, cluster)) + b"\n")
            new.flush()
            os.fsync(new.fileno())
        os.rename(NEW_IDENTITY, IDENTITY, src_dir_fd=descriptor, dst_dir_fd=descriptor)
        os.fsync(descriptor)
        return
    if IDENTITY not in names:
        raise UserError(f"the cache_dir {directory} is not a pfsfuse cache: it holds {min(names)!r}")
    try:
        with open(open_in(descriptor, IDENTITY), "rb") as file:
            found = msgspec.json.decode(file.read(MAX_IDENTITY_BYTES), type=Identity)
    except (msgspec.DecodeError, UnicodeError, RecursionError):
        raise UserError(f"{directory / IDENTITY} is damaged; empty the directory to start afresh") from None
    if found.format_version != FORMAT_VERSION:
        raise UserError(
            f"the cache_dir {directory} has format version {found.format_version}, and this program "
            f"reads {FORMAT_VERSION}; upgrade pfsfuse or empty the directory"
        )
    if found.cluster != cluster:
        raise UserError(
            f"the cache_dir {directory} belongs to another cluster: {found.cluster!r}, not {cluster!r}"
        )
