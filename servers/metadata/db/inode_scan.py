"""Going through all inodes a page at a time, and working on many things at once."""

import errno
from collections.abc import Awaitable, Callable, Iterable, Iterator
from typing import TypeVar

import msgspec
import trio

from pfsfuse.errors import fail
from pfsfuse.protocol.attributes import Attributes
from pfsfuse.servers.metadata.db.store import Store, decode_attributes

PAGE = 256
T = TypeVar("T")


def inode_pages(store: Store, after: int = 0) -> Iterator[tuple[int, list[Attributes]]]:
    """Each page, read when it is asked for, with the `after` that resumes behind it.

    Files without a name come first, and again in their turn: one may hand its content to an inode
    that the walk has passed. An inode that cannot be read raises EIO: it may name any server.
    """
    query = "SELECT ino, attributes FROM inodes WHERE ino IN (SELECT ino FROM orphans)"
    yield after, [_decoded(*row) for row in store.execute(query)]
    query = "SELECT ino, attributes FROM inodes WHERE ino > ? ORDER BY ino LIMIT ?"
    while rows := store.execute(query, (after, PAGE)):
        after = rows[-1][0]
        yield after, [_decoded(*row) for row in rows]


def _decoded(ino: int, encoded: bytes) -> Attributes:
    try:
        return decode_attributes(encoded)
    except (msgspec.DecodeError, TypeError):
        detail = f"inode {ino} is damaged in the metadata database; run `pfs restore CONFIG`"
        raise fail(errno.EIO, detail) from None


def entries_after(store: Store, after: tuple[int, bytes]) -> list[tuple[int, bytes, int]]:
    """A page of all directory entries, as (parent, name, inode), in order."""
    query = "SELECT parent, name, ino FROM entries WHERE (parent, name) > (?, ?) ORDER BY 1, 2 LIMIT ?"
    return store.execute(query, (*after, PAGE))


async def for_each(items: Iterable[T], work: Callable[[T], Awaitable[None]], at_once: int) -> None:
    """The first OSError stops the rest, and is raised as itself."""
    remaining = iter(items)

    async def worker() -> None:
        for item in remaining:
            await work(item)
            await trio.lowlevel.checkpoint()

    error: BaseException | None = None
    try:
        async with trio.open_nursery() as nursery:
            for _ in range(at_once):
                nursery.start_soon(worker)
    except* OSError as errors:
        error = errors.exceptions[0]
    if error:
        raise error
