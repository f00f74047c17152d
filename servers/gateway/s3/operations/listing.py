"""The three listings of a bucket's keys, which differ only in how they name the next page."""

import base64
from collections.abc import Callable
from dataclasses import dataclass

from pfsfuse.servers.gateway.s3.operations.common import (
    bucket_of,
    check_version_id,
    key_encoder,
    owner_fields,
    quoted,
)
from pfsfuse.servers.gateway.s3.protocol.documents import Fields, timestamp
from pfsfuse.servers.gateway.s3.protocol.errors import S3Error
from pfsfuse.servers.gateway.s3.protocol.request import Request
from pfsfuse.servers.gateway.s3.store.keys import ListedObject, list_keys
from pfsfuse.servers.gateway.s3.store.tree import Tree


@dataclass(frozen=True)
class _Page:
    fields: Fields  # those that all three listings have
    count: int
    next_marker: str | None  # None on the last page


async def list_objects(request: Request, tree: Tree) -> None:
    encode, marker = key_encoder(request), request.query.get("marker", "")
    # Clients decode the prefix in the other two listings only.
    page = await _page(request, tree, marker, "Contents", encode_prefix=str)
    next_marker = page.next_marker and encode(page.next_marker)
    fields: Fields = [("Marker", encode(marker)), ("NextMarker", next_marker), *page.fields]
    await request.answer_document("ListBucketResult", fields)


async def list_objects_v2(request: Request, tree: Tree) -> None:
    query, encode = request.query, key_encoder(request)
    if query["list-type"] != "2":
        raise S3Error("InvalidArgument", "list-type must be 2")
    token, start_after = query.get("continuation-token"), query.get("start-after")
    try:
        after = base64.b64decode(token, b"-_", validate=True).decode() if token else start_after or ""
    except ValueError:
        raise S3Error("InvalidArgument", "the continuation token is not one of this gateway's") from None
    with_owner = query.get("fetch-owner", "").lower() == "true"
    page = await _page(request, tree, after, "Contents", encode_prefix=encode, with_owner=with_owner)
    next_token = page.next_marker and base64.urlsafe_b64encode(page.next_marker.encode()).decode()
    fields: Fields = [
        ("KeyCount", page.count),
        ("ContinuationToken", token),
        ("NextContinuationToken", next_token),
        ("StartAfter", start_after and encode(start_after)),
        *page.fields,
    ]
    await request.answer_document("ListBucketResult", fields)


async def list_object_versions(request: Request, tree: Tree) -> None:
    """Each object has the one version "null"."""
    encode, marker = key_encoder(request), request.query.get("key-marker", "")
    check_version_id(request.query.get("version-id-marker") or None)
    page = await _page(request, tree, marker, "Version", encode_prefix=encode)
    fields: Fields = [
        ("KeyMarker", encode(marker)),
        ("VersionIdMarker", request.query.get("version-id-marker", "")),
        ("NextKeyMarker", page.next_marker and encode(page.next_marker)),
        ("NextVersionIdMarker", page.next_marker and "null"),
        *page.fields,
    ]
    await request.answer_document("ListVersionsResult", fields)


async def _page(
    request: Request,
    tree: Tree,
    after: str,
    tag: str,
    *,
    encode_prefix: Callable[[str], str],
    with_owner: bool = True,
) -> _Page:
    prefix, delimiter = request.query.get("prefix", ""), request.query.get("delimiter", "")
    count, encode = request.page_size("max-keys"), key_encoder(request)
    found = await list_keys(await bucket_of(request, tree), prefix, delimiter, after, count + 1)
    shown = list(found.items())[:count]
    is_truncated = 0 < count < len(found)
    version: Fields = [("VersionId", "null"), ("IsLatest", True)] if tag == "Version" else []

    def object_fields(key: str, listed: ListedObject) -> Fields:
        return [
            ("Key", encode(key)),
            *version,
            ("LastModified", timestamp(listed.modified_ns)),
            ("ETag", quoted(listed.etag)),
            ("Size", listed.size),
            ("StorageClass", "STANDARD"),
            ("Owner", owner_fields(listed.uid) if with_owner else None),
        ]

    fields: Fields = [
        ("Name", request.bucket),
        ("Prefix", encode_prefix(prefix)),
        ("Delimiter", encode(delimiter) or None),
        ("MaxKeys", count),
        ("EncodingType", request.query.get("encoding-type")),
        ("IsTruncated", is_truncated),
        *((tag, object_fields(key, listed)) for key, listed in shown if listed),
        *(("CommonPrefixes", [("Prefix", encode(key))]) for key, listed in shown if not listed),
    ]
    return _Page(fields, len(shown), shown[-1][0] if is_truncated else None)
