"""Beginning, filling, listing and aborting multipart uploads. Each part is a file of its own."""

import re

from pfsfuse.api.walk import Place
from pfsfuse.servers.gateway.backends.staging import check_quotas, room_at, write_stream
from pfsfuse.servers.gateway.s3.operations.common import (
    answer_when_done,
    bucket_of,
    check_copy_conditions,
    checksum_fields,
    copy_source,
    key_encoder,
    owner_fields,
    quoted,
)
from pfsfuse.servers.gateway.s3.protocol import checksums
from pfsfuse.servers.gateway.s3.protocol.checksums import CRCS, Hashes, checksum_header
from pfsfuse.servers.gateway.s3.protocol.documents import Fields, timestamp
from pfsfuse.servers.gateway.s3.protocol.errors import S3Error
from pfsfuse.servers.gateway.s3.protocol.request import Request
from pfsfuse.servers.gateway.s3.store import uploads
from pfsfuse.servers.gateway.s3.store.copying import copy_range, sharing_if_still
from pfsfuse.servers.gateway.s3.store.keys import common_prefix, first_key_after
from pfsfuse.servers.gateway.s3.store.metadata import (
    Digest,
    digest_of_copy,
    xattrs_from_headers,
)
from pfsfuse.servers.gateway.s3.store.tree import Tree
from pfsfuse.servers.gateway.s3.store.uploads import MAX_PARTS, ListedUpload, Part, Upload, UploadRecord


async def create_multipart_upload(request: Request, tree: Tree) -> None:
    bucket = await bucket_of(request, tree)
    await bucket.destination(request.key)
    algorithm = checksums.known_algorithm(request.headers.get("x-amz-checksum-algorithm", ""))
    kinds = ["COMPOSITE"] * (algorithm not in ("", "CRC64NVME")) + ["FULL_OBJECT"] * (algorithm in CRCS) or [
        ""
    ]
    kind = request.headers.get("x-amz-checksum-type", kinds[0]).upper()
    if kind not in kinds:
        raise S3Error("InvalidRequest", "x-amz-checksum-type does not go with x-amz-checksum-algorithm")
    record = UploadRecord(request.key.encode(), algorithm, kind)
    upload_id = await uploads.create_upload(bucket, record, xattrs_from_headers(request.headers))
    await tree.persist()
    headers = {"x-amz-checksum-algorithm": algorithm, "x-amz-checksum-type": kind} if algorithm else {}
    fields = [("Bucket", bucket.name), ("Key", request.key), ("UploadId", upload_id)]
    await request.answer_document("InitiateMultipartUploadResult", fields, headers)


async def upload_part(request: Request, tree: Tree) -> None:
    number, upload = _part_number(request), await _upload_of(request, tree, to_write=True)
    body = request.body(upload.record.algorithm)
    if upload.record.algorithm not in ("", body.algorithm):
        raise S3Error("InvalidRequest", f"this upload's checksums are {upload.record.algorithm}")
    place, other_bytes = await _place_of_part(request, upload, number)
    async with tree.stage(place, private=True) as staged:
        await write_stream(
            tree.core, staged, body.pieces(), body.size, room_at(tree.core, place, other_bytes)
        )
        digest = await tree.seal(staged, Digest.of(body.hashes, body.algorithm), {})
    await upload.add_part(number, staged.inode)
    await tree.persist()
    checksum = {checksum_header(digest.algorithm): digest.checksum} if digest.checksum else {}
    await request.answer(200, {"etag": quoted(digest.etag), **checksum})


async def upload_part_copy(request: Request, tree: Tree) -> None:
    number, upload = _part_number(request), await _upload_of(request, tree, to_write=True)
    source_bucket, source_key = await copy_source(request, tree)

    async def copy(may_share: bool) -> Fields:
        algorithm = upload.record.algorithm
        hashes = Hashes(("MD5", algorithm)) if algorithm else None
        place, other_bytes = await _place_of_part(request, upload, number)
        async with source_bucket.open(source_key) as (source, held):
            check_copy_conditions(request, source)
            span = _copied_range(request, source.size)
            await check_quotas(tree.core, place, len(span), other_bytes)
            async with tree.stage(place, private=True) as staged:
                if held:
                    await copy_range(tree.core, held, span, staged, hashes, may_share=may_share)
                digest = Digest.of(hashes, algorithm) if hashes else digest_of_copy(source, span)
                await tree.seal(staged, digest, {})
        await upload.add_part(number, staged.inode)
        await tree.persist()
        modified = timestamp(staged.inode.view().modified)
        return [
            ("ETag", quoted(digest.etag)),
            ("LastModified", modified),
            *checksum_fields(digest, with_type=False),
        ]

    await answer_when_done(request, "CopyPartResult", lambda: sharing_if_still(copy))


async def abort_multipart_upload(request: Request, tree: Tree) -> None:
    await (await _upload_of(request, tree, to_write=False)).remove()
    await tree.persist()
    await request.answer(204)


async def list_parts(request: Request, tree: Tree) -> None:
    upload = await _upload_of(request, tree, to_write=False)
    after, count = request.number("part-number-marker", 0), request.page_size("max-parts")
    found, owner = await upload.parts(after, count + 1), owner_fields(upload.directory.attributes.uid)
    shown = found[:count]

    def fields_of(part: Part) -> Fields:
        return [
            ("PartNumber", part.number),
            ("LastModified", timestamp(part.modified_ns)),
            ("ETag", quoted(part.digest.etag)),
            ("Size", part.size),
            *checksum_fields(part.digest, with_type=False),
        ]

    fields: Fields = [
        ("Bucket", request.bucket),
        ("Key", request.key),
        *_upload_fields(upload.id, upload.record, owner),
        ("PartNumberMarker", after),
        ("NextPartNumberMarker", shown[-1].number if shown else after),
        ("MaxParts", count),
        ("IsTruncated", 0 < count < len(found)),
        *(("Part", fields_of(part)) for part in shown),
    ]
    await request.answer_document("ListPartsResult", fields)


async def list_multipart_uploads(request: Request, tree: Tree) -> None:
    names = "prefix", "delimiter", "key-marker", "upload-id-marker"
    prefix, delimiter, key_marker, id_marker = (request.query.get(name, "") for name in names)
    count, encode = request.page_size("max-uploads"), key_encoder(request)
    start = first_key_after(key_marker, prefix, delimiter)
    found: dict[tuple[str, str], ListedUpload | None] = {}  # by key and id; None for a common prefix
    for upload in await uploads.list_uploads(await bucket_of(request, tree)):
        key = upload.record.key.decode(errors="replace")
        is_after = upload.record.key >= start or (key == key_marker and "" < id_marker < upload.id)
        if is_after and key.startswith(prefix):
            shared = common_prefix(key, prefix, delimiter)
            found[(shared, "") if shared else (key, upload.id)] = None if shared else upload
    shown, is_truncated = list(found.items())[:count], 0 < count < len(found)
    last_key, last_id = shown[-1][0] if shown else ("", "")

    def fields_of(key: str, upload: ListedUpload) -> Fields:
        described = _upload_fields(upload.id, upload.record, owner_fields(upload.uid))
        return [("Key", encode(key)), *described, ("Initiated", timestamp(upload.created_ns))]

    fields: Fields = [
        ("Bucket", request.bucket),
        ("KeyMarker", encode(key_marker)),
        ("UploadIdMarker", id_marker),
        ("NextKeyMarker", encode(last_key)),
        ("NextUploadIdMarker", last_id),
        ("Prefix", encode(prefix)),
        ("Delimiter", encode(delimiter) or None),
        ("EncodingType", request.query.get("encoding-type")),
        ("MaxUploads", count),
        ("IsTruncated", is_truncated),
        *(("Upload", fields_of(key, upload)) for (key, _), upload in shown if upload),
        *(("CommonPrefixes", [("Prefix", encode(key))]) for (key, _), upload in shown if not upload),
    ]
    await request.answer_document("ListMultipartUploadsResult", fields)


async def _upload_of(request: Request, tree: Tree, *, to_write: bool) -> Upload:
    bucket = await bucket_of(request, tree)
    return await uploads.find_upload(bucket, request.key, request.query["uploadId"], to_write=to_write)


async def _place_of_part(request: Request, upload: Upload, number: int) -> tuple[Place, int]:
    """A part is made as if at the object's place, since only files with the same replicas can share blocks.

    Also returns the size of the other parts, if a quota there has to have room for them.
    """
    place = await (await bucket_of(request, upload.tree)).destination(request.key)
    return place, await upload.stored_bytes(but_part=number) if place.parent.attributes.quotas_below else 0


def _upload_fields(upload_id: str, record: UploadRecord, owner: Fields) -> Fields:
    return [
        ("UploadId", upload_id),
        ("Initiator", owner),
        ("Owner", owner),
        ("StorageClass", "STANDARD"),
        ("ChecksumAlgorithm", record.algorithm or None),
        ("ChecksumType", record.checksum_type or None),
    ]


def _part_number(request: Request) -> int:
    if not 1 <= (number := request.number("partNumber", 0)) <= MAX_PARTS:
        raise S3Error("InvalidArgument", f"partNumber must be from 1 to {MAX_PARTS}")
    return number


def _copied_range(request: Request, size: int) -> range:
    if (text := request.headers.get("x-amz-copy-source-range")) is None:
        return range(size)
    match = re.fullmatch("bytes=([0-9]{1,20})-([0-9]{1,20})", text)
    if not match or int(match[1]) > int(match[2]):
        raise S3Error("InvalidArgument", "x-amz-copy-source-range must be bytes=FIRST-LAST")
    if int(match[2]) >= size:
        raise S3Error("InvalidRange", f"the range is outside the source, which has {size} bytes")
    return range(int(match[1]), int(match[2]) + 1)
