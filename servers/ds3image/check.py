"""Compare what the directory tree uses with what the bitmaps say."""

from collections.abc import Iterator
from dataclasses import dataclass

from .filesystem import FileSystem
from .layout import DOTS, ROOT, DamagedImageError


@dataclass(frozen=True)
class Problem:
    description: str
    is_leak: bool = False  # A leak wastes space, but the image is still safe to write.


def find_problems(filesystem: FileSystem) -> Iterator[Problem]:
    """Yield leaks last. A broken tree is the only problem reported, since it makes the rest guesswork."""
    inodes = {ROOT}
    try:
        for _, entries in filesystem.walk():
            inodes.update(number for name, number in entries.items() if name not in DOTS)
    except DamagedImageError as error:
        yield Problem(str(error.strerror))
        return
    owners: dict[int, int] = {}
    for number in sorted(inodes):
        for block in filesystem.stat(number).blocks:
            if block in owners:
                yield Problem(f"block {block} is used twice, by inodes {owners[block]} and {number}")
            elif block not in filesystem.data_bitmap:
                yield Problem(f"block {block} of inode {number} is marked free")
            owners[block] = number
    for number in filesystem.inode_bitmap.used():
        if number not in inodes:
            yield Problem(f"inode {number} is marked used but has no name", is_leak=True)
    for block in filesystem.data_bitmap.used():
        if block not in owners:
            yield Problem(f"block {block} is marked used but belongs to no file", is_leak=True)
