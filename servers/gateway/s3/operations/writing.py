"""Putting, copying and deleting objects. Each change is on the servers' disks before it is answered."""

import calendar
import re
from collections.abc import Callable
from datetime import datetime
from email.utils import parsedate_to_datetime
from xml.etree.ElementTree import Element

from msgspec.structs import replace
from starlette.datastructures import Headers

from pfsfuse.client.cache.inode import Handle
from pfsfuse.servers.gateway.backends.cluster_versions import HeldVersion
from pfsfuse.servers.gateway.backends.staging import check_quotas, room_at, write_stream
from pfsfuse.servers.gateway.conditions import check_conditions
from pfsfuse.servers.gateway.errors import HttpError
from pfsfuse.servers.gateway.s3.operations.common import (
    answer_when_done,
    bucket_of,
    check_copy_conditions,
    check_version_id,
    checksum_fields,
    checksum_headers,
    copy_source,
    quoted,
    quoted_tags,
    report_failure,
    write_condition,
)
from pfsfuse.servers.gateway.s3.protocol.checksums import Hashes, known_algorithm
from pfsfuse.servers.gateway.s3.protocol.documents import Fields, timestamp
from pfsfuse.servers.gateway.s3.protocol.errors import S3Error
from pfsfuse.servers.gateway.s3.protocol.request import MAX_PAGE_ITEMS, Request
from pfsfuse.servers.gateway.s3.store.bucket import Bucket
from pfsfuse.servers.gateway.s3.store.copying import copy_range, sharing_if_still
from pfsfuse.servers.gateway.s3.store.metadata import (
    EMPTY_MD5,
    PARTS,
    Digest,
    ObjectInfo,
    Xattrs,
    copied_metadata,
    xattrs_from_headers,
)
from pfsfuse.servers.gateway.s3.store.tree import Tree

_DELETE_HEADERS = ("if-match", "x-amz-if-match-size", "x-amz-if-match-last-modified-time")
_DELETE_TAGS = ("ETag", "Size", "LastModifiedTime")


async def put_object(request: Request, tree: Tree) -> None:
    bucket, key = await bucket_of(request, tree), request.key
    body, xattrs, condition = request.body(), xattrs_from_headers(request.headers), write_condition(request)
    if "content-length" not in request.headers and "transfer-encoding" not in request.headers:
        raise S3Error("MissingContentLength", "a put needs Content-Length")
    place = await bucket.destination(key)
    await bucket.check_condition(place, condition)
    if key.endswith("/"):
        check_fits_key(key, body.size or 0)
        await body.read(0)
        await bucket.put_marker(key, xattrs, condition)
        digest = Digest(EMPTY_MD5)
    else:
        async with tree.stage(place) as staged:
            await write_stream(tree.core, staged, body.pieces(), body.size, room_at(tree.core, place))
            digest = await tree.seal(staged, Digest.of(body.hashes, body.algorithm), xattrs)
        await bucket.link(key, staged.inode, condition)
    await tree.persist()
    await request.answer(200, {"etag": quoted(digest.etag), **checksum_headers(digest)})


async def copy_object(request: Request, tree: Tree) -> None:
    bucket, key, condition = await bucket_of(request, tree), request.key, write_condition(request)
    source_bucket, source_key = await copy_source(request, tree)
    directive = request.headers.get("x-amz-metadata-directive", "COPY")
    if directive not in ("COPY", "REPLACE"):
        raise S3Error("InvalidArgument", "x-amz-metadata-directive must be COPY or REPLACE")
    asked_algorithm = known_algorithm(request.headers.get("x-amz-checksum-algorithm", ""))

    async def copy(may_share: bool) -> Fields:
        async with source_bucket.open(source_key) as (source, held):
            if (source_bucket.name, source_key, directive, asked_algorithm) == (bucket.name, key, "COPY", ""):
                raise S3Error("InvalidRequest", "a copy of an object onto itself must replace its metadata")
            check_copy_conditions(request, source)
            check_fits_key(key, source.size)
            xattrs = (
                copied_metadata(source.xattrs)
                if directive == "COPY"
                else xattrs_from_headers(request.headers)
            )
            place = await bucket.destination(key)
            await bucket.check_condition(place, condition)
            if key.endswith("/"):
                written, digest = await bucket.put_marker(key, xattrs, condition), Digest(EMPTY_MD5)
            else:
                await check_quotas(tree.core, place, source.size)
                async with tree.stage(place) as staged:
                    known, parts = await _copy_content(tree, source, held, staged, asked_algorithm, may_share)
                    written, digest = staged.inode, await tree.seal(staged, known, xattrs | parts)
        if not key.endswith("/"):
            await bucket.link(key, written, condition)
        await tree.persist()
        modified = timestamp(written.view().modified)
        return [("ETag", quoted(digest.etag)), ("LastModified", modified), *checksum_fields(digest)]

    await answer_when_done(request, "CopyObjectResult", lambda: sharing_if_still(copy))


async def delete_object(request: Request, tree: Tree) -> None:
    condition = _delete_condition(*map(request.headers.get, _DELETE_HEADERS))
    await (await bucket_of(request, tree)).remove(request.key, condition)
    await tree.persist()
    await request.answer(204)


async def delete_objects(request: Request, tree: Tree) -> None:
    await bucket_of(request, tree)
    document = await request.read_document("Delete")
    objects, is_quiet = document.findall("Object"), document.findtext("Quiet", "").strip().lower() == "true"
    if not 0 < len(objects) <= MAX_PAGE_ITEMS or any(item.find("Key") is None for item in objects):
        raise S3Error("MalformedXML", f"Delete needs 1 to {MAX_PAGE_ITEMS} objects, each with a key")

    async def delete() -> Fields:
        results: list[tuple[str, Fields]] = []
        for item in objects:
            named: Fields = [("Key", item.findtext("Key")), ("VersionId", item.findtext("VersionId"))]
            try:
                with tree.cluster.as_user(request.user) as own_tree:  # so that each key's inodes go with it
                    await _delete_item(await bucket_of(request, own_tree), item)
            except (OSError, HttpError) as raised:
                error = report_failure(request.method, request.exchange.raw_path, raised)
                if error.status >= 500 and not isinstance(raised, S3Error):
                    raise  # every further key would wait as long for the cluster
                results.append(("Error", [*named, ("Code", error.code), ("Message", error.reason)]))
            else:
                results += [] if is_quiet else [("Deleted", named)]
        await tree.persist()
        return results

    await answer_when_done(request, "DeleteResult", delete)


def check_fits_key(key: str, size: int) -> None:
    if size and key.endswith("/"):
        raise S3Error(
            "InvalidArgument", "the key cannot be a path: one that ends in '/' is a directory, without data"
        )


async def _copy_content(
    tree: Tree, source: ObjectInfo, held: HeldVersion | None, staged: Handle, algorithm: str, may_share: bool
) -> tuple[Digest | None, Xattrs]:
    """Returns the copy's digest and list of parts. They are the source's, unless a new checksum is wanted."""
    known = source.digest
    is_new = algorithm and (algorithm, "FULL_OBJECT") != (known.algorithm, known.checksum_type)
    hashes = Hashes(("MD5", algorithm)) if is_new or not source.size else None
    if held:
        await copy_range(tree.core, held, range(source.size), staged, hashes, may_share=may_share)
    if hashes:
        return Digest.of(hashes, algorithm), {}
    if not known.created:
        return None, {}  # a mount wrote the source, so nobody knows its MD5
    parts = source.parts()
    return replace(known, upload=""), {PARTS: parts.encode()} if parts else {}


async def _delete_item(bucket: Bucket, item: Element) -> None:
    if any(child.tag not in ("Key", "VersionId", *_DELETE_TAGS) for child in item):
        raise S3Error("NotImplemented", f"the conditions on a delete are {', '.join(_DELETE_TAGS)}")
    check_version_id(item.findtext("VersionId"))
    await bucket.remove(item.findtext("Key", ""), _delete_condition(*map(item.findtext, _DELETE_TAGS)))


def _delete_condition(
    etags: str | None, size: str | None, modified: str | None
) -> Callable[[ObjectInfo], None] | None:
    if size is not None and not re.fullmatch("[0-9]{1,20}", size := size.strip()):
        raise S3Error("InvalidArgument", "the size in a condition must be a number")
    modified_s = None if modified is None else _parse_time(modified.strip())

    def condition(current: ObjectInfo) -> None:
        if etags is not None:
            check_conditions(
                Headers(raw=[(b"if-match", quoted_tags(etags).encode())]), current.version, "PUT"
            )
        if (size and int(size) != current.size) or modified_s not in (None, current.version.modified_s):
            raise S3Error("PreconditionFailed", "the object has another size or time than the condition")

    return None if etags is size is modified is None else condition


def _parse_time(text: str) -> int:
    """SDKs write it as in an HTTP header or by ISO 8601."""
    try:
        time = datetime.fromisoformat(text) if text[:4].isdigit() else parsedate_to_datetime(text)
        return calendar.timegm(time.utctimetuple())
    except (ValueError, OverflowError):
        raise S3Error("InvalidArgument", "the time in a condition is not a date") from None
