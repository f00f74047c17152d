"""An open file of the strict mode, and where its writes belong."""

import os
from dataclasses import dataclass

from pfsfuse.client.cache.inode import File, Handle
from pfsfuse.client.metadata.tokens import file_of
from pfsfuse.mount.kernel_cache.nodes import Node
from pfsfuse.protocol.ranges import INFINITY
from pfsfuse.protocol.recipe import Recipe


@dataclass(slots=True)
class OpenFile:
    """The kernel sends an append as a write at its own size of the file, with the descriptor's flags and not
    the call's. So RWF_APPEND and RWF_NOAPPEND show only in /proc. That is slow, and `is_in_place` spares it
    for nearly every write.
    """

    node: Node
    handle: Handle
    flags: int  # of the open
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
        if flags & os.O_APPEND:  # the size was given to the kernel only if it was opened so
            return bool(self.flags & os.O_APPEND) and self.is_before_the_end(offset)
        return not is_shared or self.is_before_the_end(offset)
