"""What the HTTP code needs from a store.

Every failure is an OSError whose errno picks the status (see `errors`) and whose `strerror` the caller
may read. A call that fails or is cancelled changes nothing. A back end never follows a symbolic link out
of the served tree.
"""

from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass
from typing import Literal, Protocol

from pfsfuse.rpc.frames import Buffer

# The names below the root, which is (). None is empty, "." or "..", or holds "/" or NUL.
Namespace = tuple[bytes, ...]


@dataclass(frozen=True)
class Version:
    """One state of a file's contents."""

    size: int
    tag: str  # Differs whenever the bytes do. Letters, digits and "-": it becomes the ETag.
    modified_s: float | None = None  # Since the epoch, if the store keeps times.


@dataclass(frozen=True)
class Entry:
    name: bytes
    kind: Literal["file", "directory", "symlink", "other"]
    size: int


@dataclass(frozen=True)
class Directory:
    entries: Sequence[Entry]  # In any order, without "." and "..".


class File(Protocol):
    """A version that stays readable while it is open, even if a PUT or DELETE takes its name."""

    @property
    def version(self) -> Version: ...

    async def read(self, offset: int, count: int) -> Buffer:
        """Return 1 to `count` bytes. Calls stay within the size and each starts where the last ended."""


# Called with what the name holds, just before the change and with no other request's change in between.
# `put` also calls it before it reads the body, so that a client need not send one in vain.
# It refuses by raising; the back end lets that exception through.
Precondition = Callable[[Version | Literal["directory"] | None], None]


class Backend(Protocol):
    def open(self, names: Namespace) -> AbstractAsyncContextManager[File | Directory]:
        """ENOENT if a name is missing; ENOTDIR if one before the last is not a directory."""

    async def put(
        self, names: Namespace, body: AsyncIterator[Buffer], size: int | None, precondition: Precondition
    ) -> Version:
        """Make `body` the whole file, together with any missing directories, or change nothing.

        `names` is not the root. `size` is the length announced, if any, for refusing early. `body` raises
        if the request is cut off. EISDIR onto a directory; ENOTDIR through a file; ENOSPC; EFBIG.
        """

    async def delete(self, names: Namespace, precondition: Precondition) -> None:
        """Remove a file or an empty directory, never the root. ENOENT; ENOTDIR; ENOTEMPTY."""
