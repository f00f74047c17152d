"""Multipart uploads. Each part is a file of its own; completing an upload copies them into the object."""

import itertools
import re
from urllib.parse import quote
from xml.etree.ElementTree import Element

from pfsfuse.api.walk import Place
from pfsfuse.client.cache.inode import Inode
from pfsfuse.servers.gateway.backends.staging import check_room, write_stream
from pfsfuse.servers.gateway.s3.operations.common import (
    answer_when_done,
    bucket_of,
    check_copy_conditions,
    checksum_fields,
    copy_source,
    key_encoder,
    owner_fields,
    quoted,
    write_condition,
)
from pfsfuse.servers.gateway.s3.operations.writing import check_fits_key
from pfsfuse.servers.gateway.s3.protocol import checksums
from pfsfuse.servers.gateway.s3.protocol.body import sent_algorithm
from pfsfuse.servers.gateway.s3.protocol.checksums import CRCS, Hashes, checksum_header
from pfsfuse.servers.gateway.s3.protocol.documents import Fields, timestamp
from pfsfuse.servers.gateway.s3.protocol.errors import S3Error
from pfsfuse.servers.gateway.s3.protocol.request import Request
from pfsfuse.servers.gateway.s3.store import uploads
from pfsfuse.servers.gateway.s3.store.bucket import Bucket
from pfsfuse.servers.gateway.s3.store.keys import common_prefix, first_key_after
from pfsfuse.servers.gateway.s3.store.metadata import (
    EMPTY_MD5,
    PARTS,
    Digest,
    Parts,
    copied_metadata,
    xattrs_from_headers,
)
from pfsfuse.servers.gateway.s3.store.tree import Tree
from pfsfuse.servers.gateway.s3.store.uploads import ListedUpload, Part, Upload, UploadRecord

MAX_PARTS = 10_000
MIN_PART_BYTES = 5 << 20  # but for the last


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
    await check_room(tree.core, body.size or 0)
    async with tree.stage(Place(upload.directory, b"", None), private=True) as staged:
        await write_stream(tree.core, staged, body.pieces(), body.size)
        digest = Digest.of(body.hashes, body.algorithm)
        await tree.seal(staged, digest, {})
    await upload.add_part(number, staged.inode)
    await tree.persist()
    checksum = {checksum_header(digest.algorithm): digest.checksum} if digest.checksum else {}
    await request.answer(200, {"etag": quoted(digest.etag), **checksum})


async def upload_part_copy(request: Request, tree: Tree) -> None:
    number, upload = _part_number(request), await _upload_of(request, tree, to_write=True)
    source_bucket, source_key = await copy_source(request, tree)

    async def copy() -> Fields:
        hashes = Hashes(("MD5", upload.record.algorithm))
        async with source_bucket.open(source_key) as (source, held):
            check_copy_conditions(request, source)
            span = _copied_range(request, source.size)
            await check_room(tree.core, len(span))
            async with tree.stage(Place(upload.directory, b"", None), private=True) as staged:
                if held:
                    await tree.copy_range(held, span, staged, 0, hashes)
                digest = Digest.of(hashes, upload.record.algorithm)
                await tree.seal(staged, digest, {})
        await upload.add_part(number, staged.inode)
        await tree.persist()
        modified = timestamp(staged.inode.view().modified)
        return [
            ("ETag", quoted(digest.etag)),
            ("LastModified", modified),
            *checksum_fields(digest, with_type=False),
        ]

    await answer_when_done(request, "CopyPartResult", copy)


async def complete_multipart_upload(request: Request, tree: Tree) -> None:
    bucket = await bucket_of(request, tree)
    document = await request.read_document("CompleteMultipartUpload", checksum_is_of_body=False)
    named = _named_parts(document)

    async def complete() -> Fields:
        # A client that lost the answer asks again, and a gateway may have died before it removed the parts.
        digest = await _completed_digest(request, bucket, named)
        try:
            upload = await uploads.find_upload(bucket, request.key, request.query["uploadId"], to_write=True)
        except S3Error:
            if digest is None:
                raise
        else:
            digest = digest or await _join_parts(request, bucket, upload, named)
            await upload.remove()
        await tree.persist()
        return [
            ("Location", quote(f"/{bucket.name}/{request.key}")),
            ("Bucket", bucket.name),
            ("Key", request.key),
            ("ETag", quoted(digest.etag)),
            *checksum_fields(digest),
        ]

    await answer_when_done(request, "CompleteMultipartUploadResult", complete)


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


def _named_parts(document: Element) -> dict[int, Element]:
    """By part number, in order. A client that sent a part again may name it twice; the later one counts."""
    elements = document.findall("Part")
    texts = [element.findtext("PartNumber", "").strip() for element in elements]
    if not 0 < len(texts) <= MAX_PARTS or not all(re.fullmatch("[0-9]{1,5}", text) for text in texts):
        raise S3Error(
            "MalformedXML", f"an upload is completed with 1 to {MAX_PARTS} parts, each with a number"
        )
    numbers = list(map(int, texts))
    if any(earlier > later for earlier, later in itertools.pairwise(numbers)):
        raise S3Error("InvalidPartOrder", "the parts must be in ascending order of their numbers")
    return dict(zip(numbers, elements, strict=True))


def _etag_in(element: Element) -> str:
    return element.findtext("ETag", "").strip().strip('"')


async def _completed_digest(request: Request, bucket: Bucket, named: dict[int, Element]) -> Digest | None:
    """The object's digest, if this very completion made it."""
    inode, etags = await bucket.lookup(request.key), list(map(_etag_in, named.values()))
    if inode and all(re.fullmatch("[0-9a-f]{32}", etag) for etag in etags):
        digest = (await bucket.tree.describe(inode)).digest
        if (digest.upload, digest.etag) == (request.query["uploadId"], checksums.multipart_etag(etags)):
            return digest
    return None


async def _join_parts(request: Request, bucket: Bucket, upload: Upload, named: dict[int, Element]) -> Digest:
    tree, key, condition = bucket.tree, request.key, write_condition(request)
    files, parts = await _find_parts(upload, named)
    sizes, digest = [part.size for part in parts], _joined_digest(request, upload, parts)
    if request.headers.get("x-amz-mp-object-size") not in (None, str(sum(sizes))):
        raise S3Error("InvalidRequest", f"the parts have {sum(sizes)} bytes, not x-amz-mp-object-size")
    check_fits_key(key, sum(sizes))
    xattrs = copied_metadata(upload.xattrs)
    if key.endswith("/"):
        await bucket.put_marker(key, xattrs, condition)
        return Digest(EMPTY_MD5)
    xattrs[PARTS] = Parts(sizes, [part.digest.checksum for part in parts] if digest.checksum else []).encode()
    place = await bucket.destination(key)
    await bucket.check_condition(place, condition)
    await check_room(tree.core, sum(sizes))
    async with tree.stage(place) as staged:
        for file, size, offset in zip(files, sizes, itertools.accumulate(sizes, initial=0), strict=False):
            async with tree.cluster.versions.hold(file) as held:
                await tree.copy_range(held, range(size), staged, offset)
        await tree.seal(staged, digest, xattrs)
    await bucket.link(key, staged.inode, condition)
    return digest


async def _find_parts(upload: Upload, named: dict[int, Element]) -> tuple[list[Inode], list[Part]]:
    """The files stay as they are from here on, even if their parts are uploaded again or aborted."""
    files, parts = [], []
    for number, element in named.items():
        found = await upload.part(number)
        if found is None or found[1].digest.etag != _etag_in(element):
            raise S3Error("InvalidPart", f"part {number} was not uploaded, or has another ETag")
        file, part = found
        if part.digest.checksum and element.findtext(f"Checksum{part.digest.algorithm}") not in (
            None,
            part.digest.checksum,
        ):
            raise S3Error("InvalidPart", f"part {number} has another checksum")
        files.append(file)
        parts.append(part)
    if small := [part.number for part in parts[:-1] if part.size < MIN_PART_BYTES]:
        raise S3Error("EntityTooSmall", f"part {small[0]} is under 5 MiB, which only the last part may be")
    return files, parts


def _joined_digest(request: Request, upload: Upload, parts: list[Part]) -> Digest:
    """Also verifies the checksum of the whole object, if the request has one."""
    sent, record = sent_algorithm(request.headers), upload.record
    algorithm = record.algorithm or sent
    digest = Digest(
        checksums.multipart_etag([part.digest.etag for part in parts]), algorithm, upload=upload.id
    )
    if not algorithm:
        return digest
    if sent not in ("", algorithm) or any(part.digest.algorithm != algorithm for part in parts):
        raise S3Error(
            "InvalidRequest", "the upload, its parts and its completion need one checksum algorithm"
        )
    kind = request.headers.get("x-amz-checksum-type", record.checksum_type).upper()
    if record.checksum_type not in ("", kind):
        raise S3Error("BadDigest", f"this upload's checksum type is {record.checksum_type}")
    values = [part.digest.checksum for part in parts]
    if algorithm == "CRC64NVME" or (algorithm in CRCS and kind == "FULL_OBJECT"):
        digest.checksum = checksums.full_object_crc(algorithm, values, [part.size for part in parts])
    else:
        digest.checksum = checksums.composite_checksum(algorithm, values)
    if sent and request.headers.get(checksum_header(sent)) not in (
        digest.checksum,
        digest.checksum.partition("-")[0],
    ):
        raise S3Error("BadDigest", f"the parts do not match the object's {algorithm} checksum")
    return digest
