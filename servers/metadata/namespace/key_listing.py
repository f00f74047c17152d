"""Answers `ListKeys`: a depth-first walk in key order that starts at any key without reading earlier ones."""

import errno
import os
from collections.abc import Iterator

from pfsfuse.errors import fail
from pfsfuse.protocol.acl import permits
from pfsfuse.protocol.attributes import MAX_NAME_BYTES, Attributes
from pfsfuse.protocol.messages.key_listing import (
    MAX_KEY_BYTES,
    MAX_LISTED_XATTR_BYTES,
    KeyPage,
    ListedKey,
    ListKeys,
)
from pfsfuse.servers.metadata.db.entries_by_name import (
    NamedInode,
    entries_from,
    entry_named,
    one_xattr,
)
from pfsfuse.servers.metadata.db.store import Store
from pfsfuse.servers.metadata.tokens.dispatcher import Dispatcher, Job
from pfsfuse.servers.metadata.tokens.size_queries import SizeQueries

_SLASH = ord("/")


class KeyListing:
    """A request visits at most `limit` entries, so it holds up other clients for a bounded time.

    The page shows the tree at one moment, with the sizes and times that the files' writers report.
    """

    def __init__(self, store: Store, dispatcher: Dispatcher, queries: SizeQueries) -> None:
        self._store, self._queries = store, queries
        dispatcher.route(ListKeys, self._list)

    def _list(self, job: Job, request: ListKeys) -> KeyPage:
        directory = self._store.get(request.ino)
        if not directory.is_directory:
            raise fail(errno.ENOTDIR)
        if not _may(request, directory, os.R_OK | os.X_OK):
            raise fail(errno.EACCES)
        found, resume = _walk(self._store, directory, request)
        inodes = self._queries.current(job, (entry.inode for entry in found))
        keys = []
        for (key, _, xattr), inode in zip(found, inodes, strict=True):
            if not xattr or len(xattr) > MAX_LISTED_XATTR_BYTES or not _may(request, inode, os.R_OK):
                xattr = b""
            times = inode.modified, inode.created
            keys.append(
                ListedKey(key, inode.ino, inode.mode, inode.uid, inode.size, inode.version, *times, xattr)
            )
        return KeyPage(keys, resume)


def _walk(store: Store, top: Attributes, request: ListKeys) -> tuple[list[NamedInode], bytes | None]:
    """The page, with whole keys for names, and the key to resume at."""
    start, found, visited = max(request.start, request.prefix), list[NamedInode](), 0

    def add_if_key(directory: NamedInode) -> None:
        if directory.xattr is not None or store.is_empty(directory.inode.ino):
            found.append(directory)

    if not start:
        add_if_key(NamedInode(b"", top, one_xattr(store, top.ino, request.xattr)))
    levels = [(b"", _in_key_order(store, top.ino, start, request.xattr))]
    while levels:
        path, entries = levels[-1]
        if (entry := next(entries, None)) is None:
            levels.pop()
            continue
        inode = entry.inode
        key = path + entry.name + b"/" * inode.is_directory
        if not key.startswith(request.prefix):
            break
        if inode.ino in store.delegated:
            store.get(inode.ino)  # blocks the request until the client that holds it has sent its changes
        is_wanted = key >= start  # if not, it is a directory on the way to `start`
        if is_wanted and (visited := visited + 1) > request.limit:
            return found, key
        if len(key) > MAX_KEY_BYTES or not inode.ino:
            continue
        if not (inode.is_directory and request.recursive):
            if is_wanted:
                found.append(NamedInode(key, inode, entry.xattr))
        elif _may(request, inode, os.R_OK | os.X_OK):
            if is_wanted:
                add_if_key(NamedInode(key, inode, entry.xattr))
            rest = b"" if is_wanted else start[len(key) :]
            levels.append((key, _in_key_order(store, inode.ino, rest, request.xattr)))
    return found, None


def _in_key_order(store: Store, parent: int, start: bytes, xattr: bytes) -> Iterator[NamedInode]:
    """A directory's entries that are, or hold, keys from `start` on.

    The database sorts by name, but a directory sorts as "name/": the directory `a` comes after the files
    `a-1` and `a.txt`. So directories wait on a stack until the names pass them. One that waits at `start`
    is a prefix of it, and is looked up by name.
    """
    first = b"".join(start.partition(b"/")[:2])
    prefixes = (first[:at] for at, byte in enumerate(first[: MAX_NAME_BYTES + 1]) if at and byte <= _SLASH)
    earlier = (entry_named(store, parent, name, xattr) for name in prefixes)
    waiting = [entry for entry in earlier if entry and entry.inode.is_directory]
    for entry in entries_from(store, parent, first, xattr):
        while waiting and waiting[-1].name + b"/" < entry.name:
            yield waiting.pop()
        if entry.inode.is_directory:
            waiting.append(entry)
        else:
            yield entry
    yield from reversed(waiting)


def _may(request: ListKeys, inode: Attributes, wanted: int) -> bool:
    return not request.uid or permits(inode, request.uid, request.groups.__contains__, wanted)
