"""An authenticated S3 request: its bucket, key, parameters and body, and the ways to answer it."""

import re
import secrets
from collections.abc import Mapping, Sequence
from urllib.parse import parse_qsl, unquote_to_bytes
from xml.etree.ElementTree import Element

from pfsfuse.servers.gateway.exchange import Exchange
from pfsfuse.servers.gateway.s3.protocol import documents
from pfsfuse.servers.gateway.s3.protocol.body import Body
from pfsfuse.servers.gateway.s3.protocol.documents import DECLARATION, MAX_DOCUMENT_BYTES, Fields
from pfsfuse.servers.gateway.s3.protocol.errors import S3Error
from pfsfuse.servers.gateway.s3.protocol.signature import AccessKey, authenticate, authenticate_version_2

XML_HEADERS = {"content-type": "application/xml"}
MAX_PAGE_ITEMS = 1000
_HEADER_IN_QUERY = re.compile("x-amz-[!-9;-~]+|content-type|content-md5", re.IGNORECASE | re.ASCII)


class Request:
    """Making one checks the signature. `bucket` is empty for the service, and `key` for a bucket.

    `headers` joins repeated headers with commas, and includes the `x-amz-` parameters of the query, which
    is where a presigned URL carries them. Its values are bytes read as Latin-1.
    """

    def __init__(self, exchange: Exchange, keys: Mapping[str, AccessKey], domains: Sequence[str]) -> None:
        self.exchange = exchange
        self.method = exchange.method
        if not exchange.raw_path.startswith(b"/"):
            raise S3Error("InvalidURI", "the path must start with a slash")
        whole_query = _parse_query(exchange.query)
        self.query: dict[str, str] = {}
        self.headers: dict[str, str] = {}
        for name, value in exchange.headers.items():
            self.headers[name] = f"{self.headers[name]},{value}" if name in self.headers else value
        for name, value in whole_query.items():
            if _HEADER_IN_QUERY.fullmatch(name):
                self.headers[name.lower()] = value.encode().decode("latin-1")
            else:
                self.query[name] = value
        bucket = _bucket_in_host(self.headers.get("host", ""), domains)
        resource = f"/{bucket}".encode() + exchange.raw_path if bucket else exchange.raw_path
        if "AWSAccessKeyId" in self.query:
            self._signer = authenticate_version_2(keys, self.method, resource, self.query, self.headers)
        else:
            self._signer = authenticate(keys, self.method, exchange.raw_path, whole_query, exchange.headers)
        self.user = self._signer.user
        self.bucket, _, self.key = decode_path(resource[1:]).partition("/")

    def number(self, name: str, default: int) -> int:
        """A parameter of the query that is a whole number."""
        text = self.query.get(name)
        if text and not re.fullmatch("[0-9]{1,10}", text):
            raise S3Error("InvalidArgument", f"{name} must be a number from 0 up")
        return int(text) if text else default

    def page_size(self, name: str) -> int:
        return min(self.number(name, MAX_PAGE_ITEMS), MAX_PAGE_ITEMS)

    def body(self, default_algorithm: str = "") -> Body:
        return Body(self.exchange, self.headers, self._signer, default_algorithm)

    async def read_document(self, *roots: str, checksum_is_of_body: bool = True) -> Element:
        headers = self.headers
        if not checksum_is_of_body:
            headers = {
                name: value for name, value in headers.items() if not name.startswith("x-amz-checksum-")
            }
        return documents.parse(
            await Body(self.exchange, headers, self._signer).read(MAX_DOCUMENT_BYTES), *roots
        )

    async def answer(self, status: int = 200, headers: Mapping[str, str] = {}) -> None:
        await self.exchange.answer(status, headers)

    async def answer_document(self, root: str, fields: Fields, headers: Mapping[str, str] = {}) -> None:
        await self.exchange.answer(
            200, {**XML_HEADERS, **headers}, DECLARATION + documents.render(root, fields)
        )


def new_request_id() -> str:
    return secrets.token_hex(8).upper()


def decode_path(raw: bytes) -> str:
    try:
        return unquote_to_bytes(raw).decode()
    except UnicodeDecodeError:
        raise S3Error("InvalidURI", "a bucket's name and a key must be UTF-8") from None


def _parse_query(raw: bytes) -> dict[str, str]:
    try:
        pairs = parse_qsl(raw.decode(), keep_blank_values=True, errors="strict")
    except UnicodeDecodeError:
        raise S3Error("InvalidURI", "the query must be UTF-8") from None
    if any(_HEADER_IN_QUERY.fullmatch(name) and not value.isprintable() for name, value in pairs):
        raise S3Error("InvalidArgument", "a header in the query cannot hold control characters")
    if len(query := dict(pairs)) < len(pairs):
        raise S3Error("InvalidArgument", "a parameter of the query is repeated")
    return query


def _bucket_in_host(host: str, domains: Sequence[str]) -> str:
    name = re.sub(r":[0-9]*$", "", host).lower()
    matching = [domain for domain in domains if f".{name}".endswith(f".{domain}")]
    return name.removesuffix(max(matching, key=len)).removesuffix(".") if matching else ""
