"""Notices that another client is emptying a directory or a tree, so that it need not ask for each file."""

from collections.abc import Iterator
from itertools import islice

import trio

from pfsfuse.client.cache.inode import Directory, Inode

PAUSE_S = 1.0
MIN_NAMES, MIN_SUBDIRECTORIES = 3, 2
MAX_LET_GO = 2048


def doomed_with(inode: Inode) -> list[Inode]:
    """The inode's name is being taken. Returns the unused files whose names are likely to follow."""
    (parent, name), now = inode.names[0], trio.current_time()
    directory = parent.directory
    assert directory
    if now - directory.removed_at > PAUSE_S:
        directory.removed.clear()
        directory.emptied = 0
    directory.removed.add(name)
    directory.removed_at = now
    if inode.directory and now - inode.directory.removed_at <= PAUSE_S:
        directory.emptied += 1
    is_tree = directory.emptied >= MIN_SUBDIRECTORIES
    if is_tree:
        directory.emptied = 0
    elif len(directory.removed) < max(MIN_NAMES, min(len(directory.children), MAX_LET_GO) // 20):
        return []
    directory.removed.clear()
    candidates = islice(_entries(directory, recursive=is_tree), MAX_LET_GO)
    return [child for child in candidates if not (child.directory or child.handles)]


def _entries(top: Directory, *, recursive: bool) -> Iterator[Inode]:
    directories = [top]
    while directories:
        for _, child in directories.pop().children.values():
            yield child
            if recursive and child.directory:
                directories.append(child.directory)
