"""Make an empty image."""

import errno
import os
from contextlib import closing
from pathlib import Path

from pfsfuse.system.files import sync_directory, write_fully

from .imagefile import ImageFile
from .layout import BLOCK_BYTES, DOTS, ROOT, Inode, Superblock, pack_entries

MIN_COUNT = 32
_MAX_FIELD = 2**31 - 1


def make_image(path: Path, inode_count: int = MIN_COUNT, data_block_count: int = MIN_COUNT) -> None:
    """Create or overwrite `path`, as a sparse file. Refuses an image that is being served."""
    if min(inode_count, data_block_count) < MIN_COUNT:
        raise OSError(errno.EINVAL, f"an image needs at least {MIN_COUNT} inodes and {MIN_COUNT} data blocks")
    superblock = Superblock.smallest(inode_count, data_block_count)
    if max(inode_count, superblock.total_blocks) > _MAX_FIELD:
        raise OSError(errno.EINVAL, f"an image has at most {_MAX_FIELD} inodes and as many blocks in all")
    listing = pack_entries((name, ROOT) for name in DOTS)
    root = Inode(ROOT, is_directory=True, size=len(listing), blocks=(superblock.data_region_address,))

    fd = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    try:
        with closing(ImageFile(path, writable=True)):  # For its lock.
            os.ftruncate(fd, 0)
            os.ftruncate(fd, superblock.total_blocks * BLOCK_BYTES)
            write_fully(fd, b"\1", superblock.inode_bitmap_address * BLOCK_BYTES)
            write_fully(fd, b"\1", superblock.data_bitmap_address * BLOCK_BYTES)
            write_fully(fd, root.pack(), superblock.inode_region_address * BLOCK_BYTES)
            write_fully(fd, listing, superblock.data_region_address * BLOCK_BYTES)
            os.fsync(fd)
            write_fully(fd, superblock.pack(), 0)  # Last, so that half an image is no image.
            os.fsync(fd)
    finally:
        os.close(fd)
    sync_directory(path.parent)
