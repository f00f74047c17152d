"""GET, HEAD, PUT and DELETE over a back end."""

import errno
import logging
from typing import Literal

from pfsfuse.errors import first_cause
from pfsfuse.servers.gateway.access import Access
from pfsfuse.servers.gateway.backends.base import Backend, Directory, File, Version
from pfsfuse.servers.gateway.conditions import check_conditions, requested_range, validators
from pfsfuse.servers.gateway.ds3.listing import render_listing
from pfsfuse.servers.gateway.ds3.target import Target, is_printable, parse_target
from pfsfuse.servers.gateway.errors import HttpError, to_http_error
from pfsfuse.servers.gateway.exchange import Exchange
from pfsfuse.servers.gateway.sending import send_span
from pfsfuse.servers.gateway.status_page import StatusPage

_METHODS = ("GET", "HEAD", "PUT", "DELETE")
# A URL alone can give access, so no other site may embed an answer, and no cache reuse one without asking.
_PRIVATE_HEADERS = {"cross-origin-resource-policy": "same-origin", "cache-control": "no-cache"}

_log = logging.getLogger(__name__)


class Gateway:
    """The ds3 interface and the status page. It keeps nothing between requests."""

    def __init__(self, backend: Backend, access: Access, status_page: StatusPage | None = None) -> None:
        self._backend = backend
        self._access = access
        self._status_page = status_page

    async def __call__(self, exchange: Exchange) -> None:
        exchange.common_headers |= _PRIVATE_HEADERS
        try:
            await self._dispatch(exchange)
        except Exception as raised:
            cause = first_cause(raised)
            error = to_http_error(cause)
            if (error.status in (500, 503) and error is not cause) or exchange.has_answered:
                trace = None if isinstance(cause, OSError) else raised
                _log.error("%s %r: %s", exchange.method, exchange.raw_path, error.reason, exc_info=trace)
            if not exchange.has_answered:
                await _answer_error(exchange, error)

    async def _dispatch(self, exchange: Exchange) -> None:
        if self._status_page and self._status_page.covers(exchange.raw_path):
            self._access.check(exchange.headers, for_browser=True)
            await self._status_page.answer(exchange)
            return
        self._access.check(exchange.headers)
        target = parse_target(exchange.raw_path)
        if exchange.method not in _METHODS:
            raise HttpError(405, "unsupported method", {"allow": ", ".join(_METHODS)})
        if exchange.method == "PUT":
            await self._put(exchange, target)
            return
        async for _ in exchange:  # The body means nothing, but only a complete request may act.
            pass
        if exchange.method == "DELETE":
            await self._delete(exchange, target)
        else:
            await self._get(exchange, target)

    async def _get(self, exchange: Exchange, target: Target) -> None:
        async with self._backend.open(target.names) as found:
            if isinstance(found, Directory):
                _check_current(exchange, target, "directory")
                body, content_type = render_listing(found, ",".join(exchange.headers.getlist("accept")))
                await exchange.answer(200, {"content-type": content_type, "vary": "accept"}, body)
            else:
                _check_current(exchange, target, found.version)
                await _send_file(exchange, found)

    async def _put(self, exchange: Exchange, target: Target) -> None:
        headers = exchange.headers
        if target.must_be_directory:
            raise HttpError(400, "PUT needs the path of a file, without a final slash")
        if not all(map(is_printable, target.names)):
            raise HttpError(400, "PUT needs names in UTF-8, without control characters")
        if "content-range" in headers:
            raise HttpError(400, "PUT replaces the whole file, so it cannot take Content-Range")
        has_length = "content-length" in headers and "transfer-encoding" not in headers
        size = int(headers["content-length"]) if has_length else None
        version = await self._backend.put(
            target.names, exchange, size, lambda current: _check_current(exchange, target, current)
        )
        await exchange.answer(200, validators(version))

    async def _delete(self, exchange: Exchange, target: Target) -> None:
        if not target.names:
            raise HttpError(400, "the root cannot be removed")
        await self._backend.delete(target.names, lambda current: _check_current(exchange, target, current))
        await exchange.answer(200, {})


def _check_current(
    exchange: Exchange, target: Target, current: Version | Literal["directory"] | None
) -> None:
    if target.must_be_directory and isinstance(current, Version):
        raise HttpError.from_errno(errno.ENOTDIR)
    check_conditions(exchange.headers, current, exchange.method)


async def _send_file(exchange: Exchange, file: File) -> None:
    version = file.version
    headers = {**validators(version), "content-type": "application/octet-stream", "accept-ranges": "bytes"}
    status, span = 200, range(version.size)
    if exchange.method == "GET" and (part := requested_range(exchange.headers, version)):
        status, span = 206, part
        headers["content-range"] = f"bytes {span.start}-{span.stop - 1}/{version.size}"
    headers["content-length"] = str(len(span))
    if exchange.method == "HEAD":
        span = range(0)
    await send_span(exchange, status, headers, file, span)


async def _answer_error(exchange: Exchange, error: HttpError) -> None:
    headers = dict(error.headers or {})
    if error.status == 304:
        await exchange.answer(304, headers)
    else:
        headers["content-type"] = "text/plain; charset=utf-8"
        await exchange.answer(error.status, headers, f"{error.reason}\n".encode(errors="replace"))
