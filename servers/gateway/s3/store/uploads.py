"""Multipart uploads in progress. They live in the file system, so that any gateway can continue one.

    /.s3-uploads/BUCKET-INODE/UPLOAD-ID/PART-NUMBER

An upload exists while its directory has the attribute `user.s3.upload`, which is set last and removed first.
Whatever a killed gateway leaves without it is removed when it expires, like an abandoned upload.
"""

import errno
import logging
import re
import secrets
import stat
import time
from dataclasses import dataclass

import msgspec
import trio

from pfsfuse.client.cache.inode import Inode
from pfsfuse.client.metadata.permissions import User
from pfsfuse.protocol.messages import metadata as wire
from pfsfuse.servers.gateway.s3.protocol.errors import S3Error
from pfsfuse.servers.gateway.s3.store.bucket import UPLOADS_DIRECTORY, Bucket
from pfsfuse.servers.gateway.s3.store.metadata import DIGEST, PREFIX, Digest, Xattrs, decode_record
from pfsfuse.servers.gateway.s3.store.tree import SUPERUSER, Cluster, Tree, ignoring

MAX_UPLOADS_PER_BUCKET = MAX_PARTS = 10_000
_RECORD = PREFIX + b"upload"
_MIN_EXPIRY_INTERVAL_S, _MAX_EXPIRY_INTERVAL_S = 0.25, 3600.0
_MAX_ATTEMPTS = 8
_GONE = (errno.ENOENT, errno.ESTALE)

_log = logging.getLogger(__name__)


class UploadRecord(msgspec.Struct, array_like=True):
    key: bytes  # JSON has it in base64, which keeps the record within what a listing carries
    algorithm: str
    checksum_type: str


@dataclass(frozen=True)
class ListedUpload:
    id: str
    record: UploadRecord
    uid: int
    created_ns: int


@dataclass(frozen=True)
class Part:
    number: int
    size: int
    modified_ns: int
    digest: Digest


@dataclass(frozen=True)
class Upload:
    """An upload that the request's user may use. Another request can complete or abort it at any time."""

    tree: Tree
    id: str
    parent: Inode
    directory: Inode
    record: UploadRecord
    xattrs: Xattrs  # they include the metadata for the object

    async def add_part(self, number: int, staged: Inode) -> None:
        """Replaces an earlier part of that number in one step."""
        with ignoring(*_GONE):
            link = wire.Link(staged.ino, self.directory.ino, _part_name(number), replace=True, unnamed=True)
            await self.tree.core.names.perform(link)
            return
        raise no_such_upload()

    async def part(self, number: int) -> tuple[Inode, Part] | None:
        inode = await self.tree.child(self.directory, _part_name(number))
        if inode and (
            digest := decode_record((await self.tree.core.names.xattrs(inode)).get(DIGEST, b""), Digest)
        ):
            return inode, Part(number, inode.view().size, inode.view().modified, digest)
        return None

    async def parts(self, after: int, count: int) -> list[Part]:
        found: list[Part] = []
        async for listed in self.tree.entries(
            self.directory, DIGEST, start=_part_name(min(after, 99_998) + 1)
        ):
            if listed.key.isdigit() and (digest := decode_record(listed.xattr, Digest)):
                found.append(Part(int(listed.key), listed.size, listed.modified, digest))
            if len(found) == count:
                break
        return found

    async def stored_bytes(self, but_part: int) -> int:
        entries = self.tree.entries(self.directory, b"")
        return sum([listed.size async for listed in entries if listed.key != _part_name(but_part)])

    async def remove(self) -> None:
        await _remove_upload(self.tree, self.parent, self.id.encode())


async def create_upload(bucket: Bucket, record: UploadRecord, xattrs: Xattrs) -> str:
    tree = bucket.tree
    upload_id = f"{time.time_ns():016x}{secrets.token_hex(12)}"  # so that ids sort by age
    root = await tree.core.names.attributes(tree.core.root)
    owner = User(root.uid, root.gid)
    for _ in range(_MAX_ATTEMPTS):
        with ignoring(*_GONE):  # expiry removes a bucket's directory when it is empty
            if (top := await _top_directory(tree)) is None:
                await tree.make_directory(tree.core.root, UPLOADS_DIRECTORY.encode(), 0o700, owner)
                continue
            parent, _ = await tree.make_directory(top, b"%d" % bucket.root.ino, 0o700, owner)
            if (await tree.core.names.attributes(parent)).nlink - 2 >= MAX_UPLOADS_PER_BUCKET:
                raise S3Error("InvalidRequest", f"the bucket has {MAX_UPLOADS_PER_BUCKET} unfinished uploads")
            directory, _ = await tree.make_directory(parent, upload_id.encode(), 0o700)
            await tree.set_xattrs(directory, {**xattrs, _RECORD: msgspec.json.encode(record)})
            return upload_id
    raise S3Error("ServiceUnavailable", f"other clients keep changing /{UPLOADS_DIRECTORY}")


async def find_upload(bucket: Bucket, key: str, upload_id: str, *, to_write: bool) -> Upload:
    """Only its initiator and root may add to an upload. The bucket's owner may also see and abort it."""
    tree, parent = bucket.tree, await _directory_of(bucket)
    with ignoring(*_GONE):
        is_id = re.fullmatch("[0-9a-f]{40}", upload_id)
        if parent and is_id and (directory := await tree.child(parent, upload_id.encode())):
            xattrs = await tree.core.names.xattrs(directory)
            record = decode_record(xattrs.get(_RECORD, b""), UploadRecord)
            if record and record.key == key.encode():
                if tree.user.uid not in (0, directory.attributes.uid) and (to_write or not _owns(bucket)):
                    raise S3Error("AccessDenied", "another user began this upload")
                return Upload(tree, upload_id, parent, directory, record, xattrs)
    raise no_such_upload()


async def list_uploads(bucket: Bucket) -> list[ListedUpload]:
    """Those that the user may see, by key and then by age."""
    found = []
    with ignoring(*_GONE):
        if parent := await _directory_of(bucket):
            async for listed in bucket.tree.entries(parent, _RECORD):
                record = decode_record(listed.xattr, UploadRecord)
                if record and (_owns(bucket) or listed.uid == bucket.tree.user.uid):
                    found.append(ListedUpload(listed.key[:-1].decode(), record, listed.uid, listed.created))
    return sorted(found, key=lambda upload: (upload.record.key, upload.id))


async def remove_uploads_of(bucket: Bucket) -> None:
    if top := await _top_directory(bucket.tree):
        await _remove_idle_uploads(bucket.tree.cluster, top, b"%d" % bucket.root.ino, None)


async def expire_uploads(cluster: Cluster, max_idle_s: float) -> None:
    """Runs for the life of a gateway. Several gateways may do this at once."""
    while True:
        try:
            with cluster.as_user(SUPERUSER) as tree:
                if top := await _top_directory(tree):
                    deadline_ns = time.time_ns() - int(max_idle_s * 1e9)
                    async for listed in tree.entries(top, _RECORD):
                        if stat.S_ISDIR(listed.mode):
                            await _remove_idle_uploads(cluster, top, listed.key[:-1], deadline_ns)
        except (OSError, S3Error) as error:
            _log.warning("cannot remove expired uploads: %s", error)
        await trio.sleep(min(max(max_idle_s / 4, _MIN_EXPIRY_INTERVAL_S), _MAX_EXPIRY_INTERVAL_S))


def no_such_upload() -> S3Error:
    return S3Error("NoSuchUpload", "no such upload; it may be complete, aborted or expired")


def _part_name(number: int) -> bytes:
    return b"%05d" % number


def _owns(bucket: Bucket) -> bool:
    return bucket.tree.user.uid in (0, bucket.root.attributes.uid)


async def _top_directory(tree: Tree) -> Inode | None:
    """Whoever owns it could change anyone's parts, so only root or the owner of the whole tree may."""
    top = await tree.child(tree.core.root, UPLOADS_DIRECTORY.encode())
    owners = 0, (await tree.core.names.attributes(tree.core.root)).uid
    if top and not (top.directory and top.attributes.uid in owners):
        raise S3Error(
            "InternalError", f"/{UPLOADS_DIRECTORY} must be a directory of root or of the owner of /"
        )
    return top


async def _directory_of(bucket: Bucket) -> Inode | None:
    top = await _top_directory(bucket.tree)
    return top and await bucket.tree.child(top, b"%d" % bucket.root.ino)


async def _remove_idle_uploads(cluster: Cluster, top: Inode, name: bytes, deadline_ns: int | None) -> None:
    """Remove one bucket's uploads that are idle since the deadline, or all; then its directory, if empty."""
    with cluster.as_user(SUPERUSER) as tree, ignoring(*_GONE, errno.ENOTEMPTY):
        if parent := await tree.child(top, name):
            async for listed in tree.entries(parent, _RECORD):
                if stat.S_ISDIR(listed.mode) and (deadline_ns is None or listed.modified < deadline_ns):
                    await _remove_upload(tree, parent, listed.key[:-1])
            await tree.core.names.perform(wire.Remove(top.ino, name, directory=True))


async def _remove_upload(tree: Tree, parent: Inode, name: bytes) -> None:
    perform = tree.core.names.perform
    with ignoring(*_GONE):
        if (directory := await tree.child(parent, name)) is None:
            return
        await tree.remove_xattr(directory, _RECORD)
        for _ in range(_MAX_ATTEMPTS):  # parts that were on their way can still arrive
            async for listed in tree.entries(directory, _RECORD):
                with ignoring(errno.ENOENT, errno.EINVAL):
                    await perform(wire.Remove(directory.ino, listed.key, directory=False))
            with ignoring(errno.ENOTEMPTY):
                await perform(wire.Remove(parent.ino, name, directory=True))
                return
