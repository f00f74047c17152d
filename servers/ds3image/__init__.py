"""The ds3 disk image: `layout` (the format), `device` (transactions), `filesystem` (names and files)."""

from .check import Problem, find_problems
from .device import BlockDevice
from .filesystem import FileSystem, check_name, check_size
from .layout import DOTS, MAX_FILE_BYTES, ROOT, DamagedImageError, Inode
from .mkfs import make_image

__all__ = [
    "DOTS",
    "MAX_FILE_BYTES",
    "ROOT",
    "BlockDevice",
    "DamagedImageError",
    "FileSystem",
    "Inode",
    "Problem",
    "check_name",
    "check_size",
    "find_problems",
    "make_image",
]
