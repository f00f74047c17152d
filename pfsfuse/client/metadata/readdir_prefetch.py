"""Lists directories before they are asked for, once a program is seen to walk a tree."""

import contextlib
from collections.abc import Awaitable, Callable

import trio

from pfsfuse.client.cache.inode import Inode

WALK_PAUSE_S = 1.0
MAX_AT_ONCE = 2
MAX_PARENTS = 256


class ReaddirPrefetch:
    def __init__(self, list_first_page: Callable[[Inode], Awaitable[None]], nursery: trio.Nursery) -> None:
        self._list_first_page, self._nursery = list_first_page, nursery
        self._under_way: dict[Inode, trio.Event] = {}
        self._visits: dict[int, tuple[float, int, list[Inode] | None]] = {}  # by parent: when, whom, the rest

    async def visit(self, directory: Inode) -> None:
        """A program is about to list it. After two siblings in a row, the others are likely to follow."""
        if directory.names:
            parent, now = directory.names[0][0], trio.current_time()
            when, previous, rest = self._visits.pop(parent.ino, (-WALK_PAUSE_S, 0, None))
            if now - when >= WALK_PAUSE_S:
                rest = None
            elif previous != directory.ino:
                rest = _subdirectories(parent) if rest is None else rest
                self._start_some(rest, directory)
            self._visits[parent.ino] = now, directory.ino, rest
            if len(self._visits) > MAX_PARENTS:
                del self._visits[next(iter(self._visits))]
        if (arrival := self._under_way.get(directory)) is not None:
            await arrival.wait()

    def _start_some(self, rest: list[Inode], current: Inode) -> None:
        while rest and len(self._under_way) < MAX_AT_ONCE:
            sibling = rest.pop()
            if sibling is not current and _is_unlisted(sibling) and sibling not in self._under_way:
                self._under_way[sibling] = trio.Event()
                self._nursery.start_soon(self._list, sibling)

    async def _list(self, directory: Inode) -> None:
        try:
            with contextlib.suppress(OSError):  # the program meets the error itself, if it gets there
                await self._list_first_page(directory)
        finally:
            self._under_way.pop(directory).set()


def _subdirectories(parent: Inode) -> list[Inode]:
    """Last first."""
    children = parent.directory.children.values() if parent.directory else ()
    return [child for _, child in reversed(list(children)) if child.directory]


def _is_unlisted(inode: Inode) -> bool:
    return bool(inode.names and inode.directory and not inode.directory.listed_to)
