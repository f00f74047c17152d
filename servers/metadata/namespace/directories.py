"""The POSIX rules for names and attributes. Every method runs inside a transaction.

Permissions are the client's to check: the kernel does it for a mount.
"""

import errno
import os
import stat
import time

from msgspec.structs import replace

from pfsfuse.errors import fail
from pfsfuse.protocol.attributes import MAX_NAME_BYTES, ROOT, Attributes
from pfsfuse.protocol.messages import metadata as wire
from pfsfuse.protocol.messages.metadata import RENAME_EXCHANGE, RENAME_NOREPLACE, DirEntry
from pfsfuse.servers.metadata.db.store import Store
from pfsfuse.servers.metadata.fileservers.placement import Placement
from pfsfuse.servers.metadata.namespace.change import Change, attributes_of, names_of, writers_of

MAX_LINKS = 65_000
MAX_XATTR_BYTES = 1 << 20
MAX_XATTR_NAME_BYTES = 65_536  # all of an inode's names together: what listxattr can return
KINDS = (stat.S_IFREG, stat.S_IFDIR, stat.S_IFLNK, stat.S_IFIFO, stat.S_IFSOCK, stat.S_IFCHR, stat.S_IFBLK)


class Directories:
    def __init__(self, store: Store, placement: Placement) -> None:
        self._store, self._placement = store, placement

    def directory(self, ino: int) -> Attributes:
        directory = self._store.get(ino)
        if not directory.is_directory:
            raise fail(errno.ENOTDIR)
        return directory

    def resolve(self, parent: int, name: bytes) -> DirEntry:
        self.directory(parent)
        if len(name) > MAX_NAME_BYTES:
            raise fail(errno.ENAMETOOLONG)
        if name in (b"", b".", b"..") or b"/" in name or b"\0" in name:
            raise fail(errno.EINVAL, f"{name!r} is not a name")
        return self._store.binding(parent, name)

    def create(self, request: wire.Create) -> Change:
        slot = self.resolve(request.parent, request.name) if request.name else None
        if slot and slot.ino:
            if request.exclusive:
                raise fail(errno.EEXIST)
            return Change(slot.ino, bindings=[slot])
        inode = self._new_inode(request)
        self._store.add(inode)
        change = Change(inode.ino, created=True)
        if slot:
            self._bind(change, slot, inode.ino, inode.created, subdirectories=inode.is_directory)
        elif inode.recipe:
            self._drop_link(inode.ino, inode.created)
        else:
            raise fail(errno.EINVAL, "only a regular file can be without a name")
        return change

    def link(self, request: wire.Link) -> Change:
        inode, slot = self._store.get(request.ino), self.resolve(request.parent, request.name)
        if slot.ino and not request.replace:
            raise fail(errno.EEXIST)
        if inode.is_directory:
            raise fail(errno.EPERM)
        if not inode.nlink and not request.replace:
            raise fail(errno.ENOENT)
        if inode.nlink >= MAX_LINKS:
            raise fail(errno.EMLINK)
        if slot.ino == inode.ino:
            return Change(inode.ino, bindings=[slot])
        change, now = Change(inode.ino, [attributes_of(inode.ino)]), time.time_ns()
        if slot.ino:
            self._remove_inode(change, slot.ino, now, directory=False)
        if not inode.nlink:
            self._store.execute("DELETE FROM orphans WHERE ino = ?", (inode.ino,))
        self._store.put(replace(inode, nlink=inode.nlink + 1, changed=now))
        self._bind(change, slot, inode.ino, now)
        return change

    def remove(self, request: wire.Remove) -> Change:
        slot = self._existing(request.parent, request.name)
        change, now = Change(), time.time_ns()
        self._remove_inode(change, slot.ino, now, directory=request.directory)
        self._bind(change, slot, 0, now, subdirectories=-request.directory)
        return change

    def rename(self, request: wire.Rename) -> Change:
        if request.flags not in (0, RENAME_NOREPLACE, RENAME_EXCHANGE):
            raise fail(errno.EINVAL)
        exchange = request.flags == RENAME_EXCHANGE
        source = self._existing(request.parent, request.name)
        target = (self._existing if exchange else self.resolve)(request.new_parent, request.new_name)
        if target.ino and request.flags == RENAME_NOREPLACE:
            raise fail(errno.EEXIST)
        if source.ino == target.ino:
            return Change(bindings=[source, target])
        change, now = Change(), time.time_ns()
        moved_directory = self._move(change, source, target.parent, now)
        target_is_directory = bool(target.ino) and self._store.get(target.ino).is_directory
        if exchange:
            self._move(change, target, source.parent, now)
        elif target.ino:
            if target_is_directory and self._is_below(source.parent, target.ino):
                raise fail(errno.ENOTEMPTY)
            self._remove_inode(change, target.ino, now, directory=moved_directory)
        came_back = exchange and target_is_directory
        self._bind(change, source, target.ino if exchange else 0, now, came_back - moved_directory)
        self._bind(change, target, source.ino, now, moved_directory - target_is_directory)
        return change

    def set_attributes(self, request: wire.SetAttributes) -> Change:
        inode = self._store.get(request.ino)
        mode = inode.mode if request.mode is None else stat.S_IFMT(inode.mode) | stat.S_IMODE(request.mode)
        if request.drop_privileges and not inode.is_directory:
            mode &= ~(stat.S_ISUID | (stat.S_ISGID if mode & stat.S_IXGRP else 0))
        given = {key: getattr(request, key) for key in ("uid", "gid", "accessed", "modified")}
        given = {key: value for key, value in given.items() if value is not None}
        self._store.put(replace(inode, mode=mode, changed=time.time_ns(), **given))
        return Change(inode.ino, [writers_of(inode.ino)])

    def xattrs(self, ino: int) -> dict[bytes, bytes]:
        self._store.get(ino)
        return dict(self._store.execute("SELECT name, value FROM xattrs WHERE ino = ?", (ino,)))

    def set_xattr(self, request: wire.SetXattr) -> Change:
        inode, values = self._store.get(request.ino), self.xattrs(request.ino)
        name, value = request.name, request.value
        if not 0 < len(name) <= MAX_NAME_BYTES or b"\0" in name:
            raise fail(errno.ERANGE)
        if name in values and request.flags & os.XATTR_CREATE:
            raise fail(errno.EEXIST)
        if name not in values and (value is None or request.flags & os.XATTR_REPLACE):
            raise fail(errno.ENODATA)
        self._store.execute("DELETE FROM xattrs WHERE ino = ? AND name = ?", (inode.ino, name))
        values.pop(name, None)
        if value is not None:
            values[name] = value
            name_bytes = sum(len(key) + 1 for key in values)
            if name_bytes > MAX_XATTR_NAME_BYTES or sum(map(len, values.values())) > MAX_XATTR_BYTES:
                raise fail(errno.ENOSPC, "too many extended attributes")
            self._store.execute("INSERT INTO xattrs VALUES (?, ?, ?)", (inode.ino, name, value))
        self._store.put(replace(inode, xattrs=len(values), changed=time.time_ns()))
        return Change(inode.ino, [attributes_of(inode.ino)])

    def _new_inode(self, request: wire.Create) -> Attributes:
        parent, kind, now = self.directory(request.parent), request.mode & 0o170000, time.time_ns()
        if kind not in KINDS or (kind == stat.S_IFLNK) != bool(request.target) or b"\0" in request.target:
            raise fail(errno.EINVAL)
        mode = kind | request.mode & 0o7777
        inode = Attributes(self._store.new_id(), mode, request.uid, request.gid, 1, now, now, now, now)
        if parent.mode & stat.S_ISGID:
            inode.gid = parent.gid
        if kind == stat.S_IFDIR:
            inode.mode |= parent.mode & stat.S_ISGID
            inode.nlink, inode.parent = 2, parent.ino
        elif kind == stat.S_IFREG:
            inode.recipe = self._placement.new_recipe(parent, request.stripe_width, request.replicas)
        else:
            inode.target, inode.size, inode.device = request.target, len(request.target), request.device
        return inode

    def _existing(self, parent: int, name: bytes) -> DirEntry:
        slot = self.resolve(parent, name)
        if not slot.ino:
            raise fail(errno.ENOENT)
        return slot

    def _bind(self, change: Change, slot: DirEntry, ino: int, now: int, subdirectories: int = 0) -> None:
        parent = self._store.get(slot.parent)
        if not parent.nlink:
            raise fail(errno.ENOENT)
        self._store.put(replace(parent, nlink=parent.nlink + subdirectories, modified=now, changed=now))
        change.bindings.append(self._store.rebind(slot, ino))
        if attributes_of(parent.ino) not in change.demands:
            change.demands.append(attributes_of(parent.ino))

    def _move(self, change: Change, slot: DirEntry, new_parent: int, now: int) -> bool:
        """Returns whether it is a directory."""
        inode = self._store.get(slot.ino)
        if inode.is_directory and self._is_below(new_parent, inode.ino):
            raise fail(errno.EINVAL)
        self._store.put(replace(inode, changed=now, parent=new_parent if inode.is_directory else 0))
        change.demands.append(names_of(inode.ino))
        change.moved.append(inode.ino)
        return inode.is_directory

    def _is_below(self, directory: int, ancestor: int) -> bool:
        while directory not in (ancestor, ROOT):
            inode = self._store.get(directory)
            if not inode.nlink:
                raise fail(errno.ENOENT)
            directory = inode.parent
        return directory == ancestor

    def _remove_inode(self, change: Change, ino: int, now: int, *, directory: bool) -> None:
        if self._store.get(ino).is_directory != directory:
            raise fail(errno.ENOTDIR if directory else errno.EISDIR)
        if directory and self._store.bindings(ino, 0, 1):
            raise fail(errno.ENOTEMPTY)
        self._drop_link(ino, now)
        change.demands.append(names_of(ino))

    def _drop_link(self, ino: int, now: int) -> None:
        inode = self._store.get(ino)
        nlink = 0 if inode.is_directory else inode.nlink - 1
        self._store.put(replace(inode, nlink=nlink, changed=now))
        if not nlink:
            self._store.execute("INSERT INTO orphans VALUES (?)", (ino,))
