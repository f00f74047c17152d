"""The rules for create, link, unlink, rmdir and rename."""

import errno
import stat

from msgspec.structs import replace

from pfsfuse.errors import fail
from pfsfuse.protocol import acl
from pfsfuse.protocol.attributes import (
    APPEND_ONLY,
    FIRST_COOKIE,
    IMMUTABLE,
    MAX_NAME_BYTES,
    NO_ATIME,
    NO_DUMP,
    Attributes,
    check_changeable,
)
from pfsfuse.protocol.messages import metadata as wire
from pfsfuse.protocol.messages.metadata import RENAME_EXCHANGE, RENAME_NOREPLACE, RENAME_WHITEOUT, DirEntry
from pfsfuse.protocol.rules.effect import Effect, Tree

MAX_LINKS = 65_000
KINDS = (stat.S_IFREG, stat.S_IFDIR, stat.S_IFLNK, stat.S_IFIFO, stat.S_IFSOCK, stat.S_IFCHR, stat.S_IFBLK)
RENAME_FLAGS = (0, RENAME_NOREPLACE, RENAME_EXCHANGE, RENAME_WHITEOUT, RENAME_WHITEOUT | RENAME_NOREPLACE)
PROTECTED = IMMUTABLE | APPEND_ONLY  # such an inode neither gains nor loses a name


def directory(tree: Tree, ino: int) -> Attributes:
    inode = tree.get(ino)
    if not stat.S_ISDIR(inode.mode):
        raise fail(errno.ENOTDIR)
    return inode


def resolve(tree: Tree, parent: int, name: bytes) -> DirEntry:
    directory(tree, parent)
    if len(name) > MAX_NAME_BYTES:
        raise fail(errno.ENAMETOOLONG)
    if name in (b"", b".", b"..") or b"/" in name or b"\0" in name:
        raise fail(errno.EINVAL, f"{name!r} is not a name")
    return tree.entry(parent, name)


def create(effect: Effect, request: wire.Create) -> None:
    slot = resolve(effect.tree, request.parent, request.name) if request.name else None
    if slot and slot.ino:
        if request.exclusive:
            raise fail(errno.EEXIST)
        effect.subject, effect.entries = slot.ino, [slot]
        return
    inode = _new_inode(effect, request)
    effect.subject = inode.ino
    if slot:
        _set_entry(effect, slot, inode.ino, subdirectories=inode.is_directory)
    elif inode.recipe:
        inode.nlink = 0
    else:
        raise fail(errno.EINVAL, "only a regular file can be without a name")


def link(effect: Effect, request: wire.Link) -> None:
    inode, slot = effect.get(request.ino), resolve(effect.tree, request.parent, request.name)
    if slot.ino and not request.replace:
        raise fail(errno.EEXIST)
    if request.expected and request.expected != (slot.ino, slot.ino and effect.get(slot.ino).version):
        raise fail(errno.ESTALE, "the name leads to another file or version")
    check_changeable(effect.get(slot.parent))
    if inode.is_directory or inode.is_layer or inode.flags & PROTECTED:
        raise fail(errno.EPERM)
    if not (inode.nlink or request.replace or request.unnamed):
        raise fail(errno.ENOENT)
    if inode.nlink >= MAX_LINKS:
        raise fail(errno.EMLINK)
    effect.subject = inode.ino
    if slot.ino == inode.ino:
        effect.entries = [slot]
        return
    if slot.ino:
        _drop_link(effect, slot.ino, is_directory=False)
    effect.put(replace(inode, nlink=inode.nlink + 1, changed=effect.now))
    _set_entry(effect, slot, inode.ino)


def remove(effect: Effect, request: wire.Remove) -> None:
    slot = _existing(effect.tree, request.parent, request.name)
    _check_removable_from(effect.get(slot.parent))
    if request.expected and request.expected != (slot.ino, effect.get(slot.ino).changed):
        raise fail(errno.ESTALE, "the name leads to another inode, or that has changed")
    _drop_link(effect, slot.ino, is_directory=request.directory)
    _set_entry(effect, slot, 0, subdirectories=-request.directory)


def rename(effect: Effect, request: wire.Rename) -> None:
    if request.flags not in RENAME_FLAGS:
        raise fail(errno.EINVAL)
    tree, exchange = effect.tree, request.flags == RENAME_EXCHANGE
    source = _existing(tree, request.parent, request.name)
    target = (_existing if exchange else resolve)(tree, request.new_parent, request.new_name)
    if target.ino and request.flags & RENAME_NOREPLACE:
        raise fail(errno.EEXIST)
    if source.ino == target.ino:
        effect.entries = [source, target]
        return
    for slot in source, target:
        if slot.ino:
            _check_removable_from(effect.get(slot.parent))
    moves_directory = _move(effect, source, target.parent)
    target_is_directory = bool(target.ino) and effect.get(target.ino).is_directory
    left_behind = 0
    if exchange:
        _move(effect, target, source.parent)
        left_behind = target.ino
    elif target.ino:
        if (
            target_is_directory
            and source.parent != target.parent
            and tree.is_below(source.parent, target.ino)
        ):
            raise fail(errno.ENOTEMPTY)
        _drop_link(effect, target.ino, is_directory=moves_directory)
    if request.flags & RENAME_WHITEOUT:
        whiteout = wire.Create(source.parent, source.name, stat.S_IFCHR, request.uid, request.gid)
        left_behind = _new_inode(effect, whiteout).ino
    _set_entry(effect, source, left_behind, (exchange and target_is_directory) - moves_directory)
    _set_entry(effect, target, source.ino, moves_directory - target_is_directory)


def _new_inode(effect: Effect, request: wire.Create) -> Attributes:
    tree, now = effect.tree, effect.now
    parent, kind = directory(tree, request.parent), request.mode & 0o170000
    if kind not in KINDS or (kind == stat.S_IFLNK) != bool(request.target) or b"\0" in request.target:
        raise fail(errno.EINVAL)
    check_changeable(parent)
    if parent.flags & IMMUTABLE:
        raise fail(errno.EPERM)
    mode = kind | request.mode & 0o7777
    inode = Attributes(tree.new_ino(), mode, request.uid, request.gid, 1, now, now, now, now)
    if kind != stat.S_IFLNK:
        if parent.default_acl:
            inode.mode &= ~0o777 | acl.mode_of(parent.default_acl)
            inode.acl = acl.with_mode(parent.default_acl, inode.mode)
        else:
            inode.mode &= ~(request.umask & 0o777)
        inode.flags = parent.flags & (NO_DUMP | NO_ATIME)
    if request.name or not request.is_staging:
        inode.quotas = parent.quotas_below
    if parent.mode & stat.S_ISGID:
        inode.gid = parent.gid
    if kind == stat.S_IFDIR:
        inode.mode |= parent.mode & stat.S_ISGID
        inode.nlink, inode.parent, inode.default_acl = 2, parent.ino, parent.default_acl
        inode.last_cookie = FIRST_COOKIE
    elif kind == stat.S_IFREG:
        inode.recipe = tree.new_recipe(parent, request.stripe_width, request.replicas)
    else:
        inode.target, inode.size, inode.device = request.target, len(request.target), request.device
    effect.added = inode.ino
    effect.put(inode)
    return inode


def _existing(tree: Tree, parent: int, name: bytes) -> DirEntry:
    slot = resolve(tree, parent, name)
    if not slot.ino:
        raise fail(errno.ENOENT)
    return slot


def _check_removable_from(parent: Attributes) -> None:
    """Linux checks this before it looks at the entry's kind, or at what it holds."""
    check_changeable(parent)
    if parent.flags & PROTECTED:
        raise fail(errno.EPERM)


def _set_entry(effect: Effect, slot: DirEntry, ino: int, subdirectories: int = 0) -> None:
    """Point a name at an inode, or at 0 to remove it. A replaced name keeps its place in listings."""
    parent, now = effect.get(slot.parent), effect.now
    check_changeable(parent)
    if not parent.nlink:
        raise fail(errno.ENOENT)
    if parent.flags & (PROTECTED if slot.ino else IMMUTABLE):
        raise fail(errno.EPERM)
    parent = replace(parent, nlink=parent.nlink + subdirectories, modified=now, changed=now)
    if not slot.ino:
        parent.last_cookie += 1
    effect.put(parent)
    effect.entries.append(DirEntry(slot.parent, slot.name, ino, ino and (slot.cookie or parent.last_cookie)))


def _move(effect: Effect, slot: DirEntry, new_parent: int) -> bool:
    """Returns whether it is a directory."""
    inode = effect.get(slot.ino)
    if inode.flags & PROTECTED:
        raise fail(errno.EPERM)
    if inode.is_directory and new_parent != slot.parent and effect.tree.is_below(new_parent, inode.ino):
        raise fail(errno.EINVAL)
    effect.put(replace(inode, changed=effect.now, parent=new_parent if inode.is_directory else 0))
    effect.renamed += (inode.ino,)
    return inode.is_directory


def _drop_link(effect: Effect, ino: int, *, is_directory: bool) -> None:
    inode = effect.get(ino)
    check_changeable(inode)
    if inode.flags & PROTECTED:
        raise fail(errno.EPERM)
    if inode.is_directory != is_directory:
        raise fail(errno.ENOTDIR if is_directory else errno.EISDIR)
    if inode.snapshots:
        raise fail(errno.ENOTEMPTY, "the directory has snapshots")
    if is_directory and not effect.tree.is_empty(ino):
        raise fail(errno.ENOTEMPTY)
    effect.put(replace(inode, nlink=0 if is_directory else inode.nlink - 1, changed=effect.now))
    effect.renamed += (ino,)
