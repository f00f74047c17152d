"""Putting, copying and deleting objects. Each change is on the servers' disks before it is answered."""

from xml.etree.ElementTree import Element

from pfsfuse.servers.gateway.backends.staging import check_room, write_stream
from pfsfuse.servers.gateway.s3.operations.common import (
    answer_when_done,
    bucket_of,
    check_copy_conditions,
    check_version_id,
    checksum_fields,
    checksum_headers,
    copy_source,
    quoted,
    report_failure,
    write_condition,
)
from pfsfuse.servers.gateway.s3.protocol.checksums import Hashes, known_algorithm
from pfsfuse.servers.gateway.s3.protocol.documents import Fields, timestamp
from pfsfuse.servers.gateway.s3.protocol.errors import S3Error
from pfsfuse.servers.gateway.s3.protocol.request import MAX_PAGE_ITEMS, Request
from pfsfuse.servers.gateway.s3.store.bucket import Bucket
from pfsfuse.servers.gateway.s3.store.metadata import EMPTY_MD5, Digest, copied_metadata, xattrs_from_headers
from pfsfuse.servers.gateway.s3.store.tree import Tree

_DELETE_CONDITIONS = ("if-match", "x-amz-if-match-size", "x-amz-if-match-last-modified-time")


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
        await check_room(tree.core, body.size or 0)
        async with tree.stage(place) as staged:
            await write_stream(tree.core, staged, body.pieces(), body.size)
            digest = Digest.of(body.hashes, body.algorithm)
            await tree.seal(staged, digest, xattrs)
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

    async def copy() -> Fields:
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
                await check_room(tree.core, source.size)
                algorithm = asked_algorithm or known_algorithm(source.digest.algorithm)
                hashes = Hashes(("MD5", algorithm))
                async with tree.stage(place) as staged:
                    if held:
                        await tree.copy_range(held, range(source.size), staged, 0, hashes)
                    written, digest = staged.inode, Digest.of(hashes, algorithm)
                    await tree.seal(staged, digest, xattrs)
                await bucket.link(key, written, condition)
        await tree.persist()
        modified = timestamp(written.view().modified)
        return [("ETag", quoted(digest.etag)), ("LastModified", modified), *checksum_fields(digest)]

    await answer_when_done(request, "CopyObjectResult", copy)


async def delete_object(request: Request, tree: Tree) -> None:
    if request.headers.keys() & _DELETE_CONDITIONS:
        raise _no_conditional_delete()
    await (await bucket_of(request, tree)).remove(request.key)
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
            except (OSError, S3Error) as raised:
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


async def _delete_item(bucket: Bucket, item: Element) -> None:
    if any(child.tag not in ("Key", "VersionId") for child in item):
        raise _no_conditional_delete()
    check_version_id(item.findtext("VersionId"))
    await bucket.remove(item.findtext("Key", ""))


def _no_conditional_delete() -> S3Error:
    return S3Error("NotImplemented", "conditional deletes are not implemented")
