"""A bucket as a top-level directory: from keys to files and directories, and putting and removing them."""

import contextlib
import errno
import os
import stat
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass, field
from typing import Self

import msgspec

from pfsfuse.api.walk import MAX_SYMLINKS, Place
from pfsfuse.client.cache.inode import Inode
from pfsfuse.errors import fail
from pfsfuse.protocol.attributes import MAX_NAME_BYTES, check_changeable
from pfsfuse.protocol.messages import metadata as wire
from pfsfuse.protocol.messages.key_listing import MAX_KEY_BYTES
from pfsfuse.servers.gateway.backends.cluster_versions import HeldVersion
from pfsfuse.servers.gateway.backends.staging import check_flags
from pfsfuse.servers.gateway.s3.protocol.errors import S3Error
from pfsfuse.servers.gateway.s3.store.metadata import DIGEST, EMPTY_MD5, PREFIX, Digest, ObjectInfo, Xattrs
from pfsfuse.servers.gateway.s3.store.tree import Tree, ignoring

UPLOADS_DIRECTORY = ".s3-uploads"
# On a directory that exists only for the keys below it, and so goes with the last of them.
IMPLIED = PREFIX + b"implied"
_ACCESS_ACL = b"system.posix_acl_access"
_MAX_ATTEMPTS = 64
_LOST_RACE = (errno.EEXIST, errno.ENOENT, errno.ESTALE)

# Called with what the key holds. It refuses the change by raising.
Condition = Callable[[ObjectInfo | None], None]


@dataclass(slots=True)
class KeyPlace(Place):
    """Where a key ends, with the name and inode of each directory from the bucket down to `parent`."""

    trail: list[tuple[bytes, Inode]] = field(default_factory=list)


class Bucket:
    """Every method acts with the permissions of the request's user, and stays inside the bucket's directory.

    A key that ends in "/" is a directory, and any other a regular file. Other clients change the tree at any
    time, so each change is one conditional request, which is tried again if it loses a race. The caller makes
    changes durable with `Tree.persist`.
    """

    def __init__(self, tree: Tree, name: str, root: Inode) -> None:
        self.tree, self.name, self.root = tree, name, root
        self._walk, self._names = tree.walk, tree.core.names

    @classmethod
    async def find(cls, tree: Tree, name: str) -> Self:
        root = None
        if name != UPLOADS_DIRECTORY and _is_name(name.encode()) and len(name.encode()) <= MAX_NAME_BYTES:
            await tree.walk.check(tree.core.root, os.X_OK)
            root = await tree.child(tree.core.root, name.encode())
        if not (root and root.directory) or root.attributes.is_in_snapshot:  # which would hold every bucket
            raise S3Error("NoSuchBucket", "no such bucket")
        return cls(tree, name, root)

    async def locate(self, key: str, *, follow: bool = True) -> KeyPlace:
        """`follow` is for a symbolic link at the end. ENOTDIR if a file is where a directory is needed."""
        trail, ahead, links = [(self.name.encode(), self.root)], split_key(key)[::-1], 0
        while ahead:
            parent, name = trail[-1][1], ahead.pop()
            await self._walk.check(parent, os.X_OK)
            if name == b"..":  # only the target of a link has one
                if len(trail) == 1:
                    raise _leaves_bucket()
                trail.pop()
                continue
            inode = await self.tree.child(parent, name)
            if inode is None:
                *missing, last = name, *reversed(ahead)
                if b".." in ahead:
                    raise fail(errno.ENOENT)
                return KeyPlace(parent, last, None, missing=tuple(missing), trail=trail)
            if (target := inode.attributes.target) and (ahead or follow):
                if target.startswith(b"/"):
                    raise _leaves_bucket()
                if (links := links + 1) > MAX_SYMLINKS:
                    raise fail(errno.ELOOP)
                ahead += [part for part in reversed(target.split(b"/")) if part not in (b"", b".")]
            elif not ahead:
                return KeyPlace(parent, name, inode, trail=trail)
            elif inode.directory:
                trail.append((name, inode))
            else:
                raise fail(errno.ENOTDIR, "the key needs a directory where a file is")
        return KeyPlace(trail[-1][1], b".", trail[-1][1], trail=trail)

    async def lookup(self, key: str) -> Inode | None:
        """The file, or for a key that ends in "/" the directory."""
        with ignoring(errno.ENOTDIR, errno.ENOENT):
            inode = (await self.locate(key)).inode
            if inode and (inode.directory if key.endswith("/") else inode.file):
                return inode
        return None

    async def readable(self, key: str) -> Inode:
        if (inode := await self.lookup(key)) is None:
            raise S3Error("NoSuchKey", "no such key")
        await self._walk.check(inode, os.R_OK)
        return inode

    @contextlib.asynccontextmanager
    async def open(self, key: str) -> AsyncIterator[tuple[ObjectInfo, HeldVersion | None]]:
        """An object, whose bytes stay as they are while it is open. A directory has none."""
        inode = await self.readable(key)
        async with self._holding(inode) as held:
            yield await self.tree.describe(inode, held), held

    async def destination(self, key: str) -> KeyPlace:
        """Where the user may put `key`."""
        place = await self.locate(key)
        await check_flags(self.tree.core, place)
        if (old := place.inode) is None:
            await self._walk.check_replacing(place)
        elif key.endswith("/"):
            if not old.directory:
                raise fail(errno.ENOTDIR, "the key needs a directory where a file is")
        elif old.file:
            await self._walk.check(old, os.W_OK)
            await self._walk.check_replacing(place)
        elif old.directory:
            raise fail(errno.EISDIR, "the key is the path of a directory")
        else:
            raise fail(errno.EINVAL, "the key is the path of a special file")
        return place

    async def check_condition(self, place: Place, condition: Condition | None) -> tuple[int, int] | None:
        """Returns the inode and version of the file for which the condition held, if there is one."""
        if condition and place.inode and place.inode.file:
            # Holding it makes other clients commit their writes, so any later write raises the version.
            async with self.tree.cluster.versions.hold(place.inode) as held:
                condition(await self.tree.describe(place.inode, held))
            return held.attributes.ino, held.attributes.version
        if condition:
            condition(await self.tree.describe(place.inode) if place.inode else None)
        return None

    async def link(self, key: str, staged: Inode, condition: Condition | None) -> None:
        """Give a sealed file the name `key` in one step, which fails if `condition` no longer holds."""
        for _ in range(_MAX_ATTEMPTS):
            with ignoring(*_LOST_RACE):
                place = await self._fresh_destination(key)
                expected = await self.check_condition(place, condition)
                if place.inode:
                    await self._copy_permissions(place.inode, staged)
                async with self._making_parents(place):
                    request = wire.Link(
                        staged.ino, place.parent.ino, place.name, bool(place.inode), True, expected
                    )
                    await self._names.perform(request)
                return
        raise _contended()

    async def put_marker(self, key: str, xattrs: Xattrs, condition: Condition | None) -> Inode:
        """Make the directory `key`. Its digest marks it as an object of its own."""
        for _ in range(_MAX_ATTEMPTS):
            with ignoring(*_LOST_RACE):
                place = await self._fresh_destination(key)
                await self.check_condition(place, condition)
                if directory := place.inode:
                    await self._walk.check(directory, os.W_OK)
                    await self._clear_metadata(directory, but=DIGEST)
                else:
                    async with self._making_parents(place):
                        directory = await self._make_directory(place.parent, place.name)
                await self.tree.set_xattrs(
                    directory, {**xattrs, DIGEST: msgspec.json.encode(Digest(EMPTY_MD5))}
                )
                if (await self._names.attributes(directory)).nlink:  # or it went with its last key just now
                    return directory
        raise _contended()

    async def remove(self, key: str, condition: Callable[[ObjectInfo], None] | None = None) -> None:
        """A key that does not exist is no error. A directory with entries stays until they have gone."""
        for _ in range(_MAX_ATTEMPTS):
            with ignoring(errno.ESTALE):
                with ignoring(errno.ENOENT, errno.ENOTDIR, errno.EISDIR):
                    await self._remove(key, condition)
                return
        raise _contended()

    async def _remove(self, key: str, condition: Callable[[ObjectInfo], None] | None) -> None:
        place, is_marker = await self.locate(key, follow=False), key.endswith("/")
        if not (inode := place.inode) or bool(inode.directory) != is_marker:
            return
        check_changeable(inode.attributes)
        await self._walk.check_replacing(place)
        request = wire.Remove(place.parent.ino, place.name, is_marker)
        if condition:
            async with self._holding(inode):  # so that other clients' writes so far are committed
                request.expected = inode.ino, (await self._names.attributes(inode)).changed
            if (shown := await self.lookup(key)) is None:  # which is another inode behind a symbolic link
                return
            await self._walk.check(shown, os.R_OK)
            condition(await self.tree.describe(shown))
        try:
            await self._names.perform(request)
        except OSError as error:
            if error.errno != errno.ENOTEMPTY:
                raise
            if inode.attributes.snapshots:
                raise S3Error("AccessDenied", "a directory with snapshots cannot be removed") from None
            await self._walk.check(inode, os.W_OK)
            await self.tree.set_xattrs(inode, {IMPLIED: b""})
            await self._clear_metadata(inode)
            place.trail.append((place.name, inode))  # its last entry may have gone meanwhile
        await self._remove_implied(place.trail)

    def _holding(self, inode: Inode) -> contextlib.AbstractAsyncContextManager[HeldVersion | None]:
        return self.tree.cluster.versions.hold(inode) if inode.file else contextlib.nullcontext()

    async def _fresh_destination(self, key: str) -> KeyPlace:
        self.root = (await self.find(self.tree, self.name)).root  # it may have gone while the body arrived
        return await self.destination(key)

    async def _make_directory(self, parent: Inode, name: bytes) -> Inode:
        directory, created = await self.tree.make_directory(parent, name)
        if not created:
            raise fail(errno.EEXIST)  # another client's, whose permissions have not been checked
        return directory

    @contextlib.asynccontextmanager
    async def _making_parents(self, place: KeyPlace) -> AsyncIterator[None]:
        """Make the missing directories and move `place` into them. They go again if the block fails."""
        try:
            for name in place.missing:
                place.parent = await self._make_directory(place.parent, name)
                place.trail.append((name, place.parent))
                await self.tree.set_xattrs(place.parent, {IMPLIED: b""})
            yield
        except OSError as error:
            if place.missing and error.errno != errno.EEXIST:
                await self._remove_implied(place.trail)
            raise

    async def _remove_implied(self, trail: list[tuple[bytes, Inode]]) -> None:
        """Remove the empty implied directories at the end of `trail`, as far as the user may."""
        with contextlib.suppress(OSError):
            while len(trail) > 1:
                (name, directory), parent = trail.pop(), trail[-1][1]
                known = await self._names.attributes(directory)
                xattrs = await self._names.xattrs(directory)
                is_set_up = known.quota or known.replicas or known.stripe_width  # which would be lost with it
                if IMPLIED not in xattrs or DIGEST in xattrs or is_set_up:
                    return
                await self._walk.check_replacing(Place(parent, name, directory))
                expected = directory.ino, known.changed  # or it may have become a marker meanwhile
                await self._names.perform(wire.Remove(parent.ino, name, directory=True, expected=expected))

    async def _clear_metadata(self, directory: Inode, but: bytes = b"") -> None:
        for name in list(await self._names.xattrs(directory)):
            if name.startswith(PREFIX) and name not in (IMPLIED, but):
                await self.tree.remove_xattr(directory, name)

    async def _copy_permissions(self, old: Inode, staged: Inode) -> None:
        """Replacing a file must not change who can use it. Setuid and setgid go, as after a write."""
        wanted, present = old.attributes, staged.attributes
        if wanted.acl != present.acl:
            await self._names.perform(wire.SetXattr(staged.ino, _ACCESS_ACL, wanted.acl or None))
        permissions = wanted.mode & 0o777, wanted.uid, wanted.gid
        present = staged.attributes
        if permissions != (stat.S_IMODE(present.mode), present.uid, present.gid):
            await self._names.perform(wire.SetAttributes(staged.ino, *permissions))


def split_key(key: str) -> list[bytes]:
    """The names of the path that a key stands for."""
    encoded = key.encode()
    names = encoded.removesuffix(b"/").split(b"/")
    if len(encoded) > MAX_KEY_BYTES:
        raise S3Error("KeyTooLongError", f"a key has at most {MAX_KEY_BYTES} bytes")
    if any(len(name) > MAX_NAME_BYTES for name in names):
        raise S3Error("KeyTooLongError", f"the key cannot be a path: a part is over {MAX_NAME_BYTES} bytes")
    if not all(map(_is_name, names)):
        raise S3Error(
            "InvalidArgument", "the key cannot be a path: a part is empty, '.' or '..', or holds NUL"
        )
    return names


def _is_name(name: bytes) -> bool:
    return name not in (b"", b".", b"..") and b"\0" not in name and b"/" not in name


def _leaves_bucket() -> S3Error:
    return S3Error("AccessDenied", "a symbolic link on the key's path is absolute or leads out of the bucket")


def _contended() -> S3Error:
    return S3Error("OperationAborted", "other clients keep changing this key; try again")
