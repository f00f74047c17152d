"""What several operations need: a request's bucket, conditions and copy source, and slow answers."""

import functools
import logging
import pwd
from collections.abc import Awaitable, Callable
from urllib.parse import quote

import trio
from starlette.datastructures import Headers

from pfsfuse.errors import first_cause
from pfsfuse.servers.gateway.conditions import check_conditions
from pfsfuse.servers.gateway.errors import HttpError
from pfsfuse.servers.gateway.s3.protocol import documents
from pfsfuse.servers.gateway.s3.protocol.checksums import checksum_header
from pfsfuse.servers.gateway.s3.protocol.documents import DECLARATION, Fields
from pfsfuse.servers.gateway.s3.protocol.errors import S3Error, to_s3_error
from pfsfuse.servers.gateway.s3.protocol.request import XML_HEADERS, Request, decode_path
from pfsfuse.servers.gateway.s3.store.bucket import Bucket, Condition
from pfsfuse.servers.gateway.s3.store.metadata import Digest, ObjectInfo
from pfsfuse.servers.gateway.s3.store.tree import Tree

KEEP_ALIVE_S = 5.0
_CONDITIONS = ("if-match", "if-none-match", "if-modified-since", "if-unmodified-since")

_log = logging.getLogger(__name__)


async def bucket_of(request: Request, tree: Tree) -> Bucket:
    return await _find_bucket(tree, request.bucket, request.headers.get("x-amz-expected-bucket-owner"))


async def copy_source(request: Request, tree: Tree) -> tuple[Bucket, str]:
    path, _, query = request.headers["x-amz-copy-source"].partition("?")
    name, _, key = decode_path(path.encode("latin-1")).removeprefix("/").partition("/")
    if not key:
        raise S3Error("InvalidArgument", "x-amz-copy-source must be BUCKET/KEY")
    check_version_id(query.removeprefix("versionId=") or None)
    return await _find_bucket(tree, name, request.headers.get("x-amz-source-expected-bucket-owner")), key


def check_version_id(version_id: str | None) -> None:
    if version_id not in (None, "null"):
        raise S3Error("InvalidArgument", "buckets have no versioning, so the only version id is 'null'")


def conditions_of(request: Request, prefix: str = "") -> Headers:
    """The conditional headers that have this prefix, without it."""
    found = {name: request.headers[prefix + name] for name in _CONDITIONS if prefix + name in request.headers}
    for name in found.keys() & _CONDITIONS[:2]:
        found[name] = quoted_tags(found[name])
    return Headers(found)


def quoted_tags(text: str) -> str:
    """S3 also takes ETags without quotes."""
    tags = (tag.strip() for tag in text.split(","))
    return ",".join(tag if tag == "*" or '"' in tag else quoted(tag) for tag in tags)


def write_condition(request: Request) -> Condition | None:
    headers = conditions_of(request)

    def condition(current: ObjectInfo | None) -> None:
        if current is None and "if-match" in headers:
            raise S3Error("NoSuchKey", "If-Match does not hold: no such key")
        check_conditions(headers, current.version if current else None, "PUT")

    return condition if headers else None


def check_copy_conditions(request: Request, source: ObjectInfo) -> None:
    try:
        check_conditions(conditions_of(request, "x-amz-copy-source-"), source.version, "GET")
    except HttpError:
        raise S3Error("PreconditionFailed", "a condition on the copy's source does not hold") from None


def quoted(etag: str) -> str:
    return f'"{etag}"'


def checksum_headers(digest: Digest) -> dict[str, str]:
    if not digest.checksum:
        return {}
    return {checksum_header(digest.algorithm): digest.checksum, "x-amz-checksum-type": digest.checksum_type}


def checksum_fields(digest: Digest, *, with_type: bool = True) -> Fields:
    if not digest.checksum:
        return []
    kind = digest.checksum_type if with_type else None
    return [(f"Checksum{digest.algorithm}", digest.checksum), ("ChecksumType", kind)]


@functools.lru_cache(maxsize=1024)
def owner_fields(uid: int) -> Fields:
    try:
        name = pwd.getpwuid(uid).pw_name
    except KeyError:
        name = str(uid)
    return ("ID", str(uid)), ("DisplayName", name)


def key_encoder(request: Request) -> Callable[[str], str]:
    """How a listing writes keys. XML cannot carry every character, so clients may ask for URL encoding."""
    if request.query.get("encoding-type", "url") != "url":
        raise S3Error("InvalidArgument", "the only encoding-type is 'url'")
    return quote if "encoding-type" in request.query else str


async def answer_when_done(request: Request, root: str, work: Callable[[], Awaitable[Fields]]) -> None:
    """For work that can outlast a client's timeout.

    After `KEEP_ALIVE_S` the answer begins with the status 200, and spaces follow until the result or an
    error document is ready. Clients expect this of copies and completions.
    """
    done, document = trio.Event(), b""

    async def run() -> None:
        nonlocal document
        try:
            document = documents.render(root, await work())
        except Exception as raised:
            if not request.exchange.has_answered:
                raise
            error = report_failure(request.method, request.exchange.raw_path, raised)
            document = documents.render("Error", [("Code", error.code), ("Message", error.reason)])
        done.set()

    async def is_done_soon() -> bool:
        with trio.move_on_after(KEEP_ALIVE_S):
            await done.wait()
        return done.is_set()

    async with trio.open_nursery() as nursery:
        nursery.start_soon(run)
        if await is_done_soon():
            await request.exchange.answer(200, XML_HEADERS, DECLARATION + document)
            return
        async with request.exchange.answering(200, XML_HEADERS):
            await request.exchange.write(DECLARATION)
            while not await is_done_soon():
                await request.exchange.write(b" ")
            await request.exchange.write(document)


def report_failure(method: str, raw_path: bytes, raised: Exception) -> S3Error:
    """The error for the client. Failures of the gateway or the cluster are also logged."""
    cause = first_cause(raised)
    error = to_s3_error(cause)
    if error.status in (500, 503):
        trace = None if isinstance(cause, OSError | HttpError) else raised
        _log.error("%s %r: %s", method, raw_path, error.reason, exc_info=trace)
    return error


async def _find_bucket(tree: Tree, name: str, expected_owner: str | None) -> Bucket:
    bucket = await Bucket.find(tree, name)
    if expected_owner not in (None, str(bucket.root.attributes.uid)):
        raise S3Error("AccessDenied", "the bucket has another owner than expected")
    return bucket
