"""One request's bytes in and its answer's bytes out, with a bound on every wait for the client."""

import re
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from contextlib import asynccontextmanager

import trio
from starlette.datastructures import Headers, MutableHeaders
from starlette.types import Receive, Scope, Send

from pfsfuse.servers.gateway.errors import HttpError

STALL_TIMEOUT_S = 60.0
# The key in an ASGI scope of the server's function that sends "100 Continue".
SEND_CONTINUE = "pfsfuse.send_continue"
_LINGER_S = 5.0
_ABSOLUTE_FORM = re.compile(rb"https?://([^/]*)(.*)", re.IGNORECASE)

# On every answer: a browser must not run what is stored here, or guess its type.
INERT_HEADERS = {
    "content-security-policy": "default-src 'none'; sandbox",
    "x-content-type-options": "nosniff",
}
# Nor, where a URL alone can give access, let another site embed it, or reuse it without asking.
_PRIVATE_HEADERS = {
    **INERT_HEADERS,
    "cross-origin-resource-policy": "same-origin",
    "cache-control": "no-cache",
}


class Exchange:
    """One request and its one answer. Iterating over it yields the request's body.

    A client that expects "100 Continue" gets it when the body is first read. So a handler makes every check
    that it can before it reads, and a refused client sends no body.
    """

    def __init__(
        self, scope: Scope, receive: Receive, send: Send, common_headers: Mapping[str, str] = _PRIVATE_HEADERS
    ) -> None:
        self.method: str = scope["method"]
        self.raw_path: bytes = scope["raw_path"]
        self.query: bytes = scope["query_string"]
        self.headers: Headers = Headers(scope=scope)
        if absolute := _ABSOLUTE_FORM.fullmatch(self.raw_path):  # RFC 9112, 3.2.2: it overrides Host
            self.headers = MutableHeaders(scope=scope)
            self.headers["host"] = absolute[1].decode("latin-1")
            self.raw_path = absolute[2] or b"/"
        self.has_answered = False
        self.client_left = False
        self._receive = receive
        self._send = send
        self._common_headers = common_headers
        self._request_ended = trio.Event()
        self._owed_continue: Callable[[], Awaitable[None]] | None = None
        if self.headers.get("expect", "").lower() == "100-continue" and scope["http_version"] == "1.1":
            self._owed_continue = scope[SEND_CONTINUE]

    def __aiter__(self) -> AsyncIterator[bytes]:
        return self

    async def __anext__(self) -> bytes:
        if send_continue := self._owed_continue:
            self._owed_continue = None
            await send_continue()
        while not self._request_ended.is_set():
            with trio.move_on_after(STALL_TIMEOUT_S) as wait:
                chunk = await self._next_chunk()
            if wait.cancelled_caught:
                raise HttpError(408, f"the body stalled for {STALL_TIMEOUT_S:g} s")
            if self.client_left:
                raise HttpError(400, "the body was cut off")
            if chunk:
                return chunk
        raise StopAsyncIteration

    async def answer(self, status: int, headers: Mapping[str, str], body: bytes = b"") -> None:
        length = {} if status in (204, 304) else {"content-length": str(len(body))}
        async with self.answering(status, {**headers, **length}):
            await self.write(body)

    @asynccontextmanager
    async def answering(self, status: int, headers: Mapping[str, str]) -> AsyncIterator[None]:
        """Call `write` inside. An exception drops the connection, so a short body never looks whole."""
        self.has_answered = True
        # A client that was not told to continue may or may not send its body, so no request can follow.
        closing = {"connection": "close"} if self._owed_continue else {}
        raw_headers = Headers({**self._common_headers, **headers, **closing}).raw
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._discard_input)
            await self._send({"type": "http.response.start", "status": status, "headers": raw_headers})
            yield
            # Closing on a client that is still sending resets the connection, which can destroy the answer.
            with trio.move_on_after(_LINGER_S):
                await self._request_ended.wait()
            if not self.client_left:
                await self._send({"type": "http.response.body"})
            nursery.cancel_scope.cancel()

    async def write(self, chunk: bytes) -> None:
        await self._send({"type": "http.response.body", "body": chunk, "more_body": True})

    async def _next_chunk(self) -> bytes:
        message = await self._receive()
        self.client_left = message["type"] == "http.disconnect"
        if not message.get("more_body"):
            self._request_ended.set()
        chunk: bytes = message.get("body", b"")
        return chunk

    async def _discard_input(self) -> None:
        # Hypercorn waits for ever to end an exchange whose input queue is full.
        while not self.client_left:
            await self._next_chunk()
