"""One request's bytes in and its answer's bytes out. h11 parses and frames them."""

import contextlib
import functools
import re
import time
from collections.abc import AsyncIterator, Mapping
from email.utils import formatdate
from http.client import responses

import h11
import trio
from starlette.datastructures import Headers

from pfsfuse.rpc.frames import Buffer
from pfsfuse.servers.gateway.client_socket import ClientSocket
from pfsfuse.servers.gateway.errors import HttpError

PIECE_BYTES = 1 << 20
_MAX_HEAD_BYTES = _MAX_JOINED_BYTES = 64 << 10
_LINGER_S = 5.0
_ABSOLUTE_FORM = re.compile(rb"https?://([^/]*)(.*)", re.IGNORECASE)
# On every answer: a browser must not run what is stored here, or guess its type.
_INERT_HEADERS = {
    "content-security-policy": "default-src 'none'; sandbox",
    "x-content-type-options": "nosniff",
}


class Exchange:
    """One request and its one answer. Iterating over it yields the request's body.

    A client that expects "100 Continue" gets it when the body is first read. So a handler makes every check
    that it can before it reads, and a refused client sends no body.

    A body of known length goes from the socket straight into the pieces that are yielded, since h11 would
    copy it twice. h11 then never sees it end, so each request has an `h11.Connection` of its own.
    """

    def __init__(self, socket: ClientSocket, http: h11.Connection, request: h11.Request) -> None:
        self.method = request.method.decode().upper()
        self.raw_path, _, self.query = request.target.partition(b"?")
        fields = list(request.headers)
        if absolute := _ABSOLUTE_FORM.fullmatch(self.raw_path):  # RFC 9112, 3.2.2: it overrides Host
            fields = [(b"host", absolute[1]), *(field for field in fields if field[0] != b"host")]
            self.raw_path = absolute[2] or b"/"
        self.headers = Headers(raw=fields)
        self.common_headers = dict(_INERT_HEADERS)  # for whichever answer is sent
        self.has_answered = self.client_left = False
        self._socket, self._http = socket, http
        self._owes_continue = http.they_are_waiting_for_100_continue
        self._is_chunked = "transfer-encoding" in self.headers
        self._unread_bytes = 0 if self._is_chunked else int(self.headers.get("content-length", 0))
        self._request_ended = not (self._is_chunked or self._unread_bytes)
        self._received = b"" if self._is_chunked else http.trailing_data[0]  # past the head, and not yet used
        self._unsent_head = b""
        # A proxy in front may have gone by the length, and would then take other bytes for the next request.
        self._must_close = self._is_chunked and "content-length" in self.headers

    @classmethod
    async def receive(cls, socket: ClientSocket, received: bytes) -> "Exchange | None":
        """The next request, which begins with `received`. None if the connection should be closed."""
        http = h11.Connection(h11.SERVER, _MAX_HEAD_BYTES)
        if received:
            http.receive_data(received)
        try:
            event = await _next_event(socket, http, _MAX_HEAD_BYTES)
        except h11.RemoteProtocolError as error:
            head = _response(error.error_status_hint, {"content-length": "0", "connection": "close"})
            await socket.send_all(memoryview(http.send(head)))
            return None
        return cls(socket, http, event) if isinstance(event, h11.Request) else None

    def __aiter__(self) -> AsyncIterator[bytes | bytearray]:
        return self

    async def __anext__(self) -> bytes | bytearray:
        """Pieces of at most `PIECE_BYTES`. If the length is known, only the last is shorter."""
        if self._owes_continue:
            self._owes_continue = False
            interim = h11.InformationalResponse(status_code=100, headers=[], reason="Continue")
            await self._send(self._http.send(interim))
        try:
            if piece := await self._next_piece():
                return piece
        except TimeoutError as error:
            self._must_close = self._request_ended = True
            raise HttpError(408, f"the body {error}") from None
        except (OSError, h11.RemoteProtocolError):
            self._must_close = self._request_ended = True
            raise HttpError(400, "the body was cut off, or its chunks are malformed") from None
        raise StopAsyncIteration

    async def answer(self, status: int, headers: Mapping[str, str], body: bytes = b"") -> None:
        length = {} if status in (204, 304) else {"content-length": str(len(body))}
        async with self.answering(status, {**headers, **length}):
            await self.write(body)

    @contextlib.asynccontextmanager
    async def answering(self, status: int, headers: Mapping[str, str]) -> AsyncIterator[None]:
        """Call `write` inside. An exception drops the connection, so a short body never looks whole."""
        # A client that was not told to continue may or may not send its body, so no request can follow.
        closing = {"connection": "close"} if self._owes_continue or self._must_close else {}
        self._unsent_head = self._http.send(_response(status, {**self.common_headers, **headers, **closing}))
        self.has_answered = True
        yield
        if not self.client_left:
            await self._send(self._http.send(h11.EndOfMessage()))

    async def write(self, chunk: Buffer) -> None:
        """Once the client has left, this does nothing."""
        if chunk and self.method != "HEAD":
            await self._send(*self._http.send_with_data_passthrough(h11.Data(chunk)) or ())  # type: ignore[arg-type]

    async def finish(self) -> bytes | None:
        """What has arrived of the next request. None if the connection cannot carry another."""
        if self.client_left or self._http.our_state not in (h11.DONE, h11.MUST_CLOSE):
            return None
        if not self._request_ended:
            # Closing on a client that is still sending resets the connection, which can destroy the answer.
            with trio.move_on_after(_LINGER_S), contextlib.suppress(OSError, h11.RemoteProtocolError):
                while await self._next_piece():
                    pass
        return self._received if self._request_ended and self._http.our_state is h11.DONE else None

    async def _next_piece(self) -> bytes | bytearray:
        """Empty at the end."""
        if self._request_ended:
            return b""
        if self._is_chunked:
            await trio.lowlevel.checkpoint()  # one read can bring many thousands of chunks
            if isinstance(event := await _next_event(self._socket, self._http, PIECE_BYTES), h11.Data):
                return event.data
            self._request_ended, self._received = True, self._http.trailing_data[0]
            return b""
        piece = bytearray(min(self._unread_bytes, PIECE_BYTES))
        first, self._received = self._received[: len(piece)], self._received[len(piece) :]
        piece[: len(first)] = first
        rest = memoryview(piece)[len(first) :]
        while rest:
            if not (count := await self._socket.receive_into(rest)):
                raise ConnectionResetError
            rest = rest[count:]
        self._unread_bytes -= len(piece)
        self._request_ended = not self._unread_bytes
        return piece

    async def _send(self, *parts: Buffer) -> None:
        """The head waits for the first part, so that a small answer is one packet."""
        parts, self._unsent_head = (self._unsent_head, *parts), b""
        if sum(map(len, parts)) <= _MAX_JOINED_BYTES:
            parts = (b"".join(parts),)
        try:
            for part in () if self.client_left else parts:
                await self._socket.send_all(memoryview(part))
        except OSError:
            self.client_left = True


async def _next_event(socket: ClientSocket, http: h11.Connection, read_bytes: int) -> object:
    while (event := http.next_event()) is h11.NEED_DATA:
        buffer = memoryview(bytearray(read_bytes))
        http.receive_data(buffer[: await socket.receive_into(buffer)])  # type: ignore[arg-type]
    return event


def _response(status: int, headers: Mapping[str, str]) -> h11.Response:
    fields = [(name.encode(), value.encode("latin-1")) for name, value in headers.items()]
    fields.append((b"date", _date(int(time.time()))))
    # Without the reason phrase, botocore misreads a refusal to continue.
    return h11.Response(status_code=status, headers=fields, reason=responses[status])


@functools.lru_cache(maxsize=1)
def _date(second: int) -> bytes:
    return formatdate(second, usegmt=True).encode()
