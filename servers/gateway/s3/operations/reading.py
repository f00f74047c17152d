"""Reading an object, or what is known of it."""

from msgspec.structs import replace

from pfsfuse.servers.gateway.conditions import check_conditions, requested_range, validators
from pfsfuse.servers.gateway.s3.operations.common import (
    bucket_of,
    checksum_fields,
    checksum_headers,
    conditions_of,
)
from pfsfuse.servers.gateway.s3.protocol.documents import Fields
from pfsfuse.servers.gateway.s3.protocol.errors import S3Error
from pfsfuse.servers.gateway.s3.protocol.request import MAX_PAGE_ITEMS, Request
from pfsfuse.servers.gateway.s3.store.metadata import (
    STORED_HEADERS,
    Digest,
    ObjectInfo,
    Parts,
    headers_from_xattrs,
    is_header_value,
)
from pfsfuse.servers.gateway.s3.store.tree import Tree
from pfsfuse.servers.gateway.sending import send_span


async def get_object(request: Request, tree: Tree) -> None:
    async with (await bucket_of(request, tree)).open(request.key) as (info, held):
        status, headers, span = _plan_answer(request, info)
        if held:
            held.restrict(span)
            await send_span(request.exchange, status, headers, held, span)
        else:
            await request.answer(status, headers)


async def head_object(request: Request, tree: Tree) -> None:
    """Unlike a GET it takes no read token, and so does not interrupt a writer."""
    info = await tree.describe(await (await bucket_of(request, tree)).readable(request.key))
    status, headers, _ = _plan_answer(request, info)
    async with request.exchange.answering(status, headers):
        pass


async def get_object_attributes(request: Request, tree: Tree) -> None:
    info = await tree.describe(await (await bucket_of(request, tree)).readable(request.key))
    wanted = {name.strip() for name in request.headers.get("x-amz-object-attributes", "").split(",")}
    parts = info.parts()
    fields: Fields = [
        ("ETag", info.digest.etag),
        ("Checksum", checksum_fields(info.digest) or None),
        ("ObjectParts", _part_fields(request, info, parts) if parts else None),
        ("StorageClass", "STANDARD"),
        ("ObjectSize", info.size),
    ]
    headers = {"last-modified": validators(info.version)["last-modified"]}
    await request.answer_document(
        "GetObjectAttributesResponse", [f for f in fields if f[0] in wanted], headers
    )


def _plan_answer(request: Request, info: ObjectInfo) -> tuple[int, dict[str, str], range]:
    """The status, the headers, and the bytes that they describe."""
    version = info.version
    check_conditions(conditions_of(request), version, request.method)
    headers = {
        "content-type": "application/x-directory" if info.inode.is_directory else "binary/octet-stream"
    }
    headers |= {**headers_from_xattrs(info.xattrs), **validators(version), "accept-ranges": "bytes"}
    for name in STORED_HEADERS:
        if (value := request.query.get(f"response-{name}")) is not None:
            if not is_header_value(value):
                raise S3Error("InvalidArgument", f"response-{name} cannot hold control characters")
            headers[name] = value.encode().decode("latin-1").strip(" \t")
    span = requested_range(request.exchange.headers, version)
    checksums = checksum_headers(info.digest) if span is None else {}
    if "partNumber" in request.query:
        if "range" in request.headers:
            raise S3Error("InvalidRequest", "ask for either a range or a part, not both")
        number, parts = request.number("partNumber", 0), info.parts()
        if not 1 <= number <= (len(parts.sizes) if parts else 1):
            raise S3Error("InvalidPart", "the object has no part of that number")
        if parts:
            start = sum(parts.sizes[: number - 1])
            span = range(start, start + parts.sizes[number - 1])
            headers["x-amz-mp-parts-count"] = str(len(parts.sizes))
            checksums = checksum_headers(_part_digest(info, parts, number))
            if checksums:
                checksums["x-amz-checksum-type"] = info.digest.checksum_type
    if request.headers.get("x-amz-checksum-mode", "").upper() == "ENABLED":
        headers |= checksums
    if span:
        headers["content-range"] = f"bytes {span.start}-{span.stop - 1}/{info.size}"
    sent = range(info.size) if span is None else span
    return 206 if span else 200, headers | {"content-length": str(len(sent))}, sent


def _part_digest(info: ObjectInfo, parts: Parts, number: int) -> Digest:
    return replace(info.digest, checksum="".join(parts.checksums[number - 1 : number]))


def _part_fields(request: Request, info: ObjectInfo, parts: Parts) -> Fields:
    texts = (
        request.headers.get("x-amz-part-number-marker", "0"),
        request.headers.get("x-amz-max-parts", "1000"),
    )
    if not all(text.isascii() and text.isdigit() and len(text) <= 10 for text in texts):
        raise S3Error("InvalidArgument", "x-amz-part-number-marker and x-amz-max-parts must be numbers")
    after, count = int(texts[0]), min(int(texts[1]), MAX_PAGE_ITEMS)
    numbers = range(after + 1, min(after + count, len(parts.sizes)) + 1)

    def fields_of(number: int) -> Fields:
        checksum = checksum_fields(_part_digest(info, parts, number), with_type=False)
        return [("PartNumber", number), ("Size", parts.sizes[number - 1]), *checksum]

    return [
        ("PartsCount", len(parts.sizes)),
        ("PartNumberMarker", after),
        ("NextPartNumberMarker", numbers[-1] if numbers else None),
        ("MaxParts", count),
        ("IsTruncated", after + count < len(parts.sizes)),
        *(("Part", fields_of(number)) for number in numbers),
    ]
