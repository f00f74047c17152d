"""Files and directories on a block device.

The caller opens a transaction around `write`, `create` and `unlink`. Each of them finds every reason to
refuse, a lack of space included, before its first write. Failures are OSError with the POSIX errno.
"""

import errno
import os
from collections.abc import Iterator
from dataclasses import replace

from .bitmap import Bitmap
from .device import BlockDevice
from .layout import (
    BLOCK_BYTES,
    DOTS,
    INODE_BYTES,
    MAX_FILE_BYTES,
    MAX_NAME_BYTES,
    ROOT,
    DamagedImageError,
    Inode,
    Superblock,
    blocks_for,
    is_valid_name,
    pack_entries,
    show_name,
    unpack_entries,
)


def check_name(name: bytes) -> None:
    if len(name) > MAX_NAME_BYTES:
        raise OSError(errno.ENAMETOOLONG, f"a name in an image has at most {MAX_NAME_BYTES} bytes")
    if not is_valid_name(name):
        raise OSError(errno.EINVAL, f"bad name {show_name(name)}")


def check_size(size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise OSError(errno.EFBIG, f"a file in an image has at most {MAX_FILE_BYTES} bytes")


class FileSystem:
    """The tree in one image, by inode number. The gateway and the ds3 utilities call it, one call at a time.

    It keeps only the superblock in memory, so rolling the device back also undoes everything here.
    """

    def __init__(self, device: BlockDevice) -> None:
        if device.block_count == 0:
            raise DamagedImageError("not a ds3 image: shorter than one block")
        self.device = device
        self.superblock = superblock = Superblock.unpack(device.read(0))
        if device.block_count < superblock.total_blocks:
            raise DamagedImageError(
                f"truncated image: {device.block_count} of {superblock.total_blocks} blocks"
            )
        first = superblock.data_region_address
        data_blocks = range(first, first + superblock.data_block_count)
        inodes = range(superblock.inode_count)
        self.inode_bitmap = Bitmap(device, superblock.inode_bitmap_address, inodes, "inode")
        self.data_bitmap = Bitmap(device, superblock.data_bitmap_address, data_blocks, "block")

    def stat(self, number: int) -> Inode:
        if number not in self.inode_bitmap:
            raise OSError(errno.ENOENT, f"inode {number} is not in use")
        block, offset = self.superblock.locate_inode(number)
        return Inode.unpack(number, self.device.read(block)[offset : offset + INODE_BYTES], self.superblock)

    def read(self, number: int) -> bytes:
        """The whole contents, of a directory too."""
        inode = self.stat(number)
        return b"".join(map(self.device.read, inode.blocks))[: inode.size]

    def entries(self, directory: int) -> dict[bytes, int]:
        """Names and their inode numbers, `.` and `..` included."""
        if not self.stat(directory).is_directory:
            raise _error(errno.ENOTDIR)
        return unpack_entries(directory, self.read(directory))

    def lookup(self, directory: int, name: bytes) -> int:
        check_name(name)
        number = self.entries(directory).get(name)
        if number is None:
            raise _error(errno.ENOENT)
        return number

    def walk(self) -> Iterator[tuple[bytes, dict[bytes, int]]]:
        """Each directory's path and entries, depth first in byte order. Refuses anything but a tree."""
        if ROOT not in self.inode_bitmap or not self.stat(ROOT).is_directory:
            raise DamagedImageError("inode 0 is not a directory in use")
        seen = {ROOT}
        stack = [(b"/", ROOT, ROOT)]
        while stack:
            path, directory, parent = stack.pop()
            entries = self.entries(directory)
            if (entries[b"."], entries[b".."]) != (directory, parent):
                raise DamagedImageError(f"directory {directory} has a wrong '.' or '..'")
            for name, number in sorted(entries.items(), reverse=True):
                if name in DOTS:
                    continue
                if number not in self.inode_bitmap:
                    raise DamagedImageError(f"{show_name(path + name)} names inode {number}, not in use")
                if number in seen:
                    raise DamagedImageError(
                        f"{show_name(path + name)} is a cycle or a second name for inode {number}"
                    )
                seen.add(number)
                if self.stat(number).is_directory:
                    stack.append((path + name + b"/", number, directory))
            yield path, entries

    def write(self, number: int, data: bytes) -> None:
        """Replace a file's contents. It keeps the blocks that it has, as far as it needs them."""
        inode = self.stat(number)
        if inode.is_directory:
            raise _error(errno.EISDIR)
        check_size(len(data))
        self._store(inode, data)

    def create(self, directory: int, name: bytes, *, is_directory: bool = False) -> int:
        check_name(name)
        entries = self.entries(directory)
        if name in entries:
            raise _error(errno.EEXIST)
        parent = self.stat(directory)
        [number] = self.inode_bitmap.lowest_free(1)
        listing = pack_entries([*entries.items(), (name, number)])
        if len(listing) > MAX_FILE_BYTES:
            raise OSError(errno.ENOSPC, "the directory is full")
        contents = pack_entries([(b".", number), (b"..", directory)]) if is_directory else b""
        # The parent may also shrink, since its unused entries go.
        needed = blocks_for(len(listing)) - len(parent.blocks) + blocks_for(len(contents))
        self.data_bitmap.lowest_free(max(needed, 0))

        self.inode_bitmap.mark([number], used=True)
        self._store(parent, listing)
        self._store(Inode(number, is_directory), contents)
        return number

    def unlink(self, directory: int, name: bytes) -> None:
        """Remove a file or an empty directory."""
        if name in DOTS:
            raise OSError(errno.EINVAL, f"cannot remove {show_name(name)}")
        inode = self.stat(self.lookup(directory, name))
        if inode.is_directory and len(self.entries(inode.number)) > len(DOTS):
            raise _error(errno.ENOTEMPTY)
        entries = self.entries(directory)
        del entries[name]

        self._store(self.stat(directory), pack_entries(entries.items()))
        self.data_bitmap.mark(inode.blocks, used=False)
        self.inode_bitmap.mark([inode.number], used=False)

    def _store(self, inode: Inode, data: bytes) -> None:
        count = blocks_for(len(data))
        kept, dropped = inode.blocks[:count], inode.blocks[count:]
        added = self.data_bitmap.lowest_free(count - len(kept))
        self.data_bitmap.mark(added, used=True)
        self.data_bitmap.mark(dropped, used=False)
        inode = replace(inode, size=len(data), blocks=(*kept, *added))
        for index, block in enumerate(inode.blocks):
            piece = data[index * BLOCK_BYTES : (index + 1) * BLOCK_BYTES]
            self.device.write(block, piece.ljust(BLOCK_BYTES, b"\0"))
        block, offset = self.superblock.locate_inode(inode.number)
        table = self.device.read(block)
        self.device.write(block, table[:offset] + inode.pack() + table[offset + INODE_BYTES :])


def _error(code: int) -> OSError:
    return OSError(code, os.strerror(code))
