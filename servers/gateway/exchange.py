"""One request's bytes in and its answer's bytes out, with a bound on every wait for the client."""

from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager

import trio
from starlette.datastructures import Headers
from starlette.types import Receive, Scope, Send

from pfsfuse.servers.gateway.errors import HttpError

STALL_TIMEOUT_S = 60.0
_LINGER_S = 5.0

# On every answer: a browser must not run, guess the type of, embed or reuse unasked what is stored here.
_INERT_HEADERS = {
    "content-security-policy": "default-src 'none'; sandbox",
    "x-content-type-options": "nosniff",
    "cross-origin-resource-policy": "same-origin",
    "cache-control": "no-cache",
}


class Exchange:
    """Iterating over it yields the request's body."""

    def __init__(self, scope: Scope, receive: Receive, send: Send) -> None:
        self.method: str = scope["method"]
        self.raw_path: bytes = scope["raw_path"]
        self.query: bytes = scope["query_string"]
        self.headers = Headers(scope=scope)
        self.has_answered = False
        self.client_left = False
        self._receive = receive
        self._send = send
        self._request_ended = trio.Event()

    def __aiter__(self) -> AsyncIterator[bytes]:
        return self

    async def __anext__(self) -> bytes:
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
        length = {} if status == 304 else {"content-length": str(len(body))}
        async with self.answering(status, {**headers, **length}):
            await self.write(body)

    @asynccontextmanager
    async def answering(self, status: int, headers: Mapping[str, str]) -> AsyncIterator[None]:
        """Call `write` inside. An exception drops the connection, so a short body never looks whole."""
        self.has_answered = True
        raw_headers = Headers({**_INERT_HEADERS, **headers}).raw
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
