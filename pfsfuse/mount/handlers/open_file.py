"""An open file of the strict mode, and where its writes belong."""

import contextlib
import os
from collections.abc import Iterable
from dataclasses import dataclass

from pfsfuse.client.cache.inode import File, Handle
from pfsfuse.client.core import Core
from pfsfuse.client.metadata.tokens import file_of
from pfsfuse.mount import callers
from pfsfuse.mount.fuse.receipts import receipts
from pfsfuse.mount.fuse.requests import Request
from pfsfuse.mount.fuse.structs import PAGE
from pfsfuse.mount.kernel_cache.mappings import Mappings, store_size
from pfsfuse.mount.kernel_cache.nodes import Node
from pfsfuse.protocol.attributes import APPEND_ONLY
from pfsfuse.protocol.messages.open_files import WATCHING
from pfsfuse.protocol.ranges import INFINITY
from pfsfuse.protocol.recipe import Recipe

LOOKS_PER_SIZE = 64


@dataclass(slots=True)
class OpenFile:
    """The kernel sends an append as a write at its own size of the file, with the descriptor's flags and not
    the call's. So RWF_APPEND and RWF_NOAPPEND show only in /proc. That is slow, and `is_in_place` spares it
    for nearly every write.
    """

    node: Node
    handle: Handle
    flags: int  # of the open
    was_emptied: bool = False  # by another open, which may have left the kernel's size too low
    needs_size: bool = True  # the kernel's size must follow other mounts' writes for this descriptor
    looks: int = 0  # how often /proc was read for its writes
    # The kernel's size of the file is at least this, so no append starts below it. It holds until the
    # content that it was noted for is truncated or its tokens are lost.
    min_size: int = 0
    noted_for: tuple[File, Recipe] | None = None

    def note_size(self, size: int) -> None:
        file = file_of(self.node.inode)
        self.min_size, self.noted_for = min(size, file.size), (file, file.recipe)

    def is_before_the_end(self, offset: int) -> bool:
        if offset >= self.min_size or self.noted_for is None:
            return False
        file, then = self.noted_for
        now = file.recipe
        return not file.lost and then.object == now.object and then.generation == now.generation

    def is_in_place(self, offset: int, flags: int, is_shared: bool) -> bool:
        """Whether a write belongs at its offset, whatever the call's flags, if it is made without waiting.

        `is_shared` says that another client may have changed the size since the file was opened.
        """
        file = file_of(self.node.inode)
        if offset == file.size:
            return file.write.covers(offset // file.recipe.block_size, INFINITY) and not file.revoking
        return not flags & os.O_APPEND and (not is_shared or self.is_before_the_end(offset))


class KernelSizes:
    """Keeps the kernel's size of each open file as exact as its descriptors need, and recognises appends.

    A descriptor that reads needs every new size, so the file is watched (see `SharedOpens`). One that only
    writes does not, if it appends or if its calls can be seen, and then it makes no other writer wait.
    """

    def __init__(self, core: Core, mappings: Mappings) -> None:
        self._core, self._mappings, self._opens = core, mappings, core.tokens.opens

    async def opened(self, file: OpenFile) -> None:
        inode = file.node.inode
        if not inode.is_current:
            await self._watch(file)
        if file.handle.writable and file_of(inode).size and not file.flags & os.O_TRUNC:
            await self._note_kernel_size(file)

    def emptied(self, request: Request, node: Node, files: Iterable[OpenFile]) -> None:
        """After an open with O_TRUNC the kernel sets its size to 0, whatever has been written since."""
        for file in files:
            file.was_emptied |= file.node is node
        receipts.expect(request, node.inode.ino)
        if size := file_of(node.inode).size:
            self._core.nursery.start_soon(self._mappings.raise_size, node.inode, size)

    def set_needs_size(self, file: OpenFile, needs_size: bool) -> None:
        counts, ino = self._opens.write_only, file.node.inode.ino
        counts[ino] += file.needs_size - needs_size
        file.needs_size = needs_size
        if not counts[ino]:
            del counts[ino]

    async def is_append(self, file: OpenFile, offset: int, flags: int, thread: int, is_shared: bool) -> bool:
        """For a write that may have to wait. The write must follow at once."""
        content = file_of(file.node.inode)
        only_writes = file.flags & (os.O_ACCMODE | os.O_APPEND) == os.O_WRONLY
        wants_first_look = is_shared and only_writes and not file.looks
        if not wants_first_look and file.is_in_place(offset, flags, is_shared):
            if offset != content.size:
                return False
            if not self._may_wait(file, offset):  # so the end will not move, and either answer is right
                is_append_only = content.inode.attributes.flags & APPEND_ONLY
                return bool(flags & (os.O_APPEND | os.O_DSYNC) or is_append_only)
        call = await callers.system_call(thread)
        asked, is_seen = callers.asks_to_append(call), callers.is_synchronous(call)
        if only_writes:
            await self._note_look(file, is_plain=is_seen and asked is None)
        if asked is not None:
            return asked
        if (
            not is_seen
            and file.flags & os.O_APPEND
            and not file.was_emptied
            and file.is_before_the_end(offset)
        ):
            return False  # only RWF_NOAPPEND puts it there
        return bool(flags & os.O_APPEND)

    def _may_wait(self, file: OpenFile, offset: int) -> bool:
        state = file.node.pages
        if state and (state.ios or state.cached.overlaps(offset // PAGE, INFINITY)):
            return True
        return bool(file_of(file.node.inode).range_locks) or not self._core.session.is_valid

    async def _note_look(self, file: OpenFile, *, is_plain: bool) -> None:
        """Now and then the kernel is given the size even so, since writes below it need no look."""
        file.looks += 1
        if is_plain and not file.looks % LOOKS_PER_SIZE:
            await self._core.names.attributes(file.node.inode)
            await self._note_kernel_size(file)
        elif is_plain == file.needs_size:
            self.set_needs_size(file, not is_plain)
            if not file.node.inode.is_current:
                await self._watch(file)

    async def _watch(self, file: OpenFile) -> None:
        inode = file.node.inode
        if file.needs_size and not self._opens.reported.get(inode.ino, 0) & WATCHING:
            await self._opens.watch(inode)
        else:
            self._opens.report(inode)

    async def _note_kernel_size(self, file: OpenFile) -> None:
        """Where a wrong `min_size` would misplace an append, the kernel is given that size first."""
        inode = file.node.inode
        file.note_size(INFINITY)
        if file.flags & os.O_APPEND or inode.ino in self._opens.reported:
            if inode.handles > 1:
                await self._mappings.raise_size(inode, file.min_size)
            else:  # no page can be locked
                with contextlib.suppress(FileNotFoundError):
                    store_size(inode.ino, file.min_size)
