"""The S3 interface: it authenticates a request, finds its operation, and runs it."""

from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass

from pfsfuse.servers.gateway.exchange import Exchange
from pfsfuse.servers.gateway.s3.operations import buckets, completion, listing, multipart, reading, writing
from pfsfuse.servers.gateway.s3.operations.common import check_version_id, report_failure
from pfsfuse.servers.gateway.s3.protocol import documents
from pfsfuse.servers.gateway.s3.protocol.errors import S3Error
from pfsfuse.servers.gateway.s3.protocol.request import XML_HEADERS, Request, new_request_id
from pfsfuse.servers.gateway.s3.protocol.signature import AccessKey
from pfsfuse.servers.gateway.s3.store.metadata import STORED_HEADERS
from pfsfuse.servers.gateway.s3.store.tree import Cluster, Tree

_MAX_IGNORED_BODY_BYTES = 64 << 10


@dataclass(frozen=True)
class _Route:
    method: str
    operation: Callable[[Request, Tree], Awaitable[None]]
    required: str = ""  # the parameter of the query that selects it
    optional: str = ""  # with any parameter not named here, the request is for something that is not built
    copies: bool = False  # it has x-amz-copy-source
    reads_body: bool = False

    def matches(self, request: Request) -> bool:
        names = request.query.keys() - {"x-id"}  # some SDKs name the operation there
        return (self.method, self.copies) == (request.method, "x-amz-copy-source" in request.headers) and set(
            self.required.split()
        ) <= names <= {*self.required.split(), *self.optional.split()}


_LISTING = "prefix delimiter encoding-type"
_READING = " ".join(["versionId", "partNumber", *(f"response-{name}" for name in STORED_HEADERS)])
_SERVICE_ROUTES = [_Route("GET", buckets.list_buckets, "", "prefix max-buckets continuation-token")]
_BUCKET_ROUTES = [
    _Route(
        "GET",
        listing.list_objects_v2,
        "list-type",
        f"{_LISTING} max-keys continuation-token start-after fetch-owner",
    ),
    _Route("GET", listing.list_objects, "", f"{_LISTING} max-keys marker"),
    _Route(
        "GET", listing.list_object_versions, "versions", f"{_LISTING} max-keys key-marker version-id-marker"
    ),
    _Route(
        "GET",
        multipart.list_multipart_uploads,
        "uploads",
        f"{_LISTING} max-uploads key-marker upload-id-marker",
    ),
    _Route("GET", buckets.get_bucket_location, "location"),
    _Route("GET", buckets.get_bucket_versioning, "versioning"),
    _Route("HEAD", buckets.head_bucket),
    _Route("PUT", buckets.create_bucket, reads_body=True),
    _Route("DELETE", buckets.delete_bucket),
    _Route("POST", writing.delete_objects, "delete", reads_body=True),
]
_OBJECT_ROUTES = [
    _Route("GET", reading.get_object, "", _READING),
    _Route("HEAD", reading.head_object, "", _READING),
    _Route("PUT", writing.put_object, reads_body=True),
    _Route("PUT", writing.copy_object, copies=True),
    _Route("DELETE", writing.delete_object, "", "versionId"),
    _Route("GET", reading.get_object_attributes, "attributes", "versionId"),
    _Route("POST", multipart.create_multipart_upload, "uploads"),
    _Route("PUT", multipart.upload_part, "uploadId partNumber", reads_body=True),
    _Route("PUT", multipart.upload_part_copy, "uploadId partNumber", copies=True),
    _Route("GET", multipart.list_parts, "uploadId", "max-parts part-number-marker"),
    _Route("POST", completion.complete_multipart_upload, "uploadId", reads_body=True),
    _Route("DELETE", multipart.abort_multipart_upload, "uploadId"),
]
# Headers that ask for what is not built, by prefix, with the values that ask for nothing.
_UNSUPPORTED_HEADERS: dict[str, tuple[str, ...]] = {
    "x-amz-acl": ("", "private", "bucket-owner-full-control"),
    "x-amz-bucket-object-lock-enabled": ("false",),
    "x-amz-copy-source-server-side-encryption": (),
    "x-amz-grant-": (),
    "x-amz-if-match-initiated-time": (),
    "x-amz-object-lock-": (),
    "x-amz-object-ownership": (),
    "x-amz-rename-source": (),
    "x-amz-server-side-encryption": (),
    "x-amz-storage-class": ("", "standard"),
    "x-amz-tagging": ("", "copy", "replace"),  # also x-amz-tagging-directive
    "x-amz-website-redirect-location": (),
    "x-amz-write-offset-bytes": (),
}
_UNSUPPORTED_PREFIXES = tuple(_UNSUPPORTED_HEADERS)


class S3Gateway:
    """It keeps nothing between requests, so any number of gateways can serve one cluster.

    A Host of the form BUCKET.DOMAIN, for one of `domains`, names the bucket; otherwise the path does.
    """

    def __init__(self, cluster: Cluster, keys: Mapping[str, AccessKey], domains: Sequence[str]) -> None:
        self._cluster, self._keys, self._domains = cluster, keys, domains

    async def __call__(self, exchange: Exchange) -> None:
        request_id = exchange.common_headers["x-amz-request-id"] = new_request_id()
        try:
            request = Request(exchange, self._keys, self._domains)
            route = _route_of(request)
            if not route.reads_body:
                await request.body().read(_MAX_IGNORED_BODY_BYTES)  # only a complete request may act
            with self._cluster.as_user(request.user) as tree:
                await route.operation(request, tree)
        except Exception as raised:
            error = report_failure(exchange.method, exchange.raw_path, raised)
            if not exchange.has_answered:
                await _answer_error(exchange, error, request_id)


def _route_of(request: Request) -> _Route:
    routes = _OBJECT_ROUTES if request.key else _BUCKET_ROUTES if request.bucket else _SERVICE_ROUTES
    route = next((route for route in routes if route.matches(request)), None)
    if route is None:
        parameters = "".join(f" ?{name}" for name in request.query if name.isprintable())
        raise S3Error(
            "NotImplemented", f"this kind of request is not implemented: {request.method}{parameters}"
        )
    for name in filter(lambda name: name.startswith(_UNSUPPORTED_PREFIXES), request.headers):
        harmless = next(values for prefix, values in _UNSUPPORTED_HEADERS.items() if name.startswith(prefix))
        if request.headers[name].lower() not in harmless:
            raise S3Error("NotImplemented", f"what the header {name} asks for is not implemented")
    check_version_id(request.query.get("versionId"))
    return route


async def _answer_error(exchange: Exchange, error: S3Error, request_id: str) -> None:
    headers = dict(error.headers or {})
    if error.status == 304:
        await exchange.answer(304, headers)
        return
    fields = [("Code", error.code), ("Message", error.reason), ("RequestId", request_id)]
    await exchange.answer(
        error.status, headers | XML_HEADERS, documents.DECLARATION + documents.render("Error", fields)
    )
