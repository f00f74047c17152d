"""Creating, describing, listing and deleting buckets."""

import errno
import os
import re
import stat

from pfsfuse.api.walk import Place
from pfsfuse.protocol.messages import metadata as wire
from pfsfuse.servers.gateway.s3.operations.common import bucket_of, owner_fields
from pfsfuse.servers.gateway.s3.protocol import documents
from pfsfuse.servers.gateway.s3.protocol.documents import DECLARATION, MAX_DOCUMENT_BYTES, Fields
from pfsfuse.servers.gateway.s3.protocol.errors import S3Error
from pfsfuse.servers.gateway.s3.protocol.request import XML_HEADERS, Request
from pfsfuse.servers.gateway.s3.store.bucket import Bucket
from pfsfuse.servers.gateway.s3.store.metadata import PREFIX
from pfsfuse.servers.gateway.s3.store.tree import Tree
from pfsfuse.servers.gateway.s3.store.uploads import remove_uploads_of

_LOCATION = PREFIX + b"location"
_REGION = re.compile(rb"[A-Za-z0-9._-]{1,64}")
_MAX_LISTED_BUCKETS = 10_000
_NEW_NAME = re.compile(r"(?!.*(\.\.|\.-|-\.))(?![0-9]+(\.[0-9]+){3}\Z)[a-z0-9][a-z0-9.-]{1,61}[a-z0-9]")


async def list_buckets(request: Request, tree: Tree) -> None:
    """The top-level directories that the user may enter."""
    count = min(request.number("max-buckets", 0) or _MAX_LISTED_BUCKETS, _MAX_LISTED_BUCKETS)
    prefix, after = request.query.get("prefix", ""), request.query.get("continuation-token", "")
    await tree.walk.check(tree.core.root, os.R_OK | os.X_OK)
    created_ns: dict[str, int] = {}
    start = f"{after}/\0".encode()[:512] if after else b"\0"
    async for listed in tree.entries(tree.core.root, _LOCATION, prefix.encode()[:512], start):
        if stat.S_ISDIR(listed.mode) and await _may_enter(tree, listed.key[:-1]):
            created_ns[listed.key[:-1].decode()] = listed.created
        if len(created_ns) > count:
            break
    names = list(created_ns)[:count]
    buckets: Fields = [
        ("Bucket", [("Name", name), ("CreationDate", documents.timestamp(created_ns[name]))])
        for name in names
    ]
    fields: Fields = [
        ("Owner", owner_fields(request.user.uid)),
        ("Buckets", buckets),
        ("Prefix", prefix or None),
        ("ContinuationToken", names[-1] if len(created_ns) > count else None),
    ]
    await request.answer_document("ListAllMyBucketsResult", fields)


async def create_bucket(request: Request, tree: Tree) -> None:
    if not _NEW_NAME.fullmatch(request.bucket):
        raise S3Error(
            "InvalidBucketName", "a new bucket needs a DNS name of 3 to 63 characters, in lower case"
        )
    location = b""
    if body := await request.body().read(MAX_DOCUMENT_BYTES):
        configuration = documents.parse(body, "CreateBucketConfiguration")
        if any(len(child) for child in configuration):
            raise S3Error("NotImplemented", "a bucket's configuration can only have LocationConstraint")
        location = configuration.findtext("LocationConstraint", "").encode()
        if location and not _REGION.fullmatch(location):
            raise S3Error("InvalidLocationConstraint", "LocationConstraint is not the name of a region")
    root, name = tree.core.root, request.bucket.encode()
    await tree.walk.check(root, os.X_OK)
    directory, created = await tree.child(root, name), False
    if directory is None:
        await tree.walk.check_replacing(Place(root, name, None))
        directory, created = await tree.make_directory(root, name)
    if not (created or (directory.directory and directory.attributes.uid == request.user.uid)):
        raise S3Error("BucketAlreadyExists", "another user's bucket, or a file, has this name")
    if location and not created:  # without a location, S3 lets an owner create a bucket again
        raise S3Error("BucketAlreadyOwnedByYou", "you have a bucket of this name")
    if location:
        await tree.set_xattrs(directory, {_LOCATION: location})
    await tree.persist()
    await request.answer(200, {"location": f"/{request.bucket}"})


async def head_bucket(request: Request, tree: Tree) -> None:
    location = await _location(await _entered(request, tree))
    await request.answer(200, {"x-amz-bucket-region": location} if location else {})


async def get_bucket_location(request: Request, tree: Tree) -> None:
    location = await _location(await _entered(request, tree))
    await request.exchange.answer(
        200, XML_HEADERS, DECLARATION + documents.render("LocationConstraint", location)
    )


async def get_bucket_versioning(request: Request, tree: Tree) -> None:
    """An empty configuration says that versioning was never on."""
    await _entered(request, tree)
    await request.answer_document("VersioningConfiguration", [])


async def delete_bucket(request: Request, tree: Tree) -> None:
    bucket = await bucket_of(request, tree)
    root, name = tree.core.root, bucket.name.encode()
    await tree.walk.check_replacing(Place(root, name, bucket.root))
    try:
        await tree.core.names.perform(wire.Remove(root.ino, name, directory=True))
    except OSError as error:
        if error.errno == errno.ENOTEMPTY:
            raise S3Error("BucketNotEmpty", "the bucket's directory is not empty, or has snapshots") from None
        if error.errno == errno.ENOENT:
            raise S3Error("NoSuchBucket", "no such bucket") from None
        raise
    await remove_uploads_of(bucket)
    await tree.persist()
    await request.answer(204)


async def _entered(request: Request, tree: Tree) -> Bucket:
    bucket = await bucket_of(request, tree)
    await tree.walk.check(bucket.root, os.X_OK)
    return bucket


async def _may_enter(tree: Tree, name: bytes) -> bool:
    try:
        await tree.walk.check((await Bucket.find(tree, name.decode())).root, os.X_OK)
    except (UnicodeDecodeError, S3Error, PermissionError):
        return False
    return True


async def _location(bucket: Bucket) -> str:
    stored = (await bucket.tree.core.names.xattrs(bucket.root)).get(_LOCATION, b"")
    return stored.decode() if _REGION.fullmatch(stored) else ""
