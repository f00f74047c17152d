"""Accept connections and hand each to hypercorn.

Hypercorn's own accept loop takes any number of connections, reads 64 KiB at a time, waits for ever on a
client that stops reading, and ends the process when one connection raises. This one does none of that.
"""

import logging
import socket
import ssl
from http.client import responses
from pathlib import Path
from typing import Any, cast

import h11
import trio
from hypercorn.app_wrappers import ASGIWrapper
from hypercorn.config import Config
from hypercorn.trio.tcp_server import TCPServer
from hypercorn.trio.worker_context import WorkerContext
from starlette.types import ASGIApp, Receive, Scope, Send

from pfsfuse.servers.gateway.exchange import SEND_CONTINUE, STALL_TIMEOUT_S

_MAX_CONNECTIONS = 256  # More wait in the listen queue.
_RECEIVE_BYTES = 1 << 20
_HANDSHAKE_TIMEOUT_S = 10

_log = logging.getLogger(__name__)


def load_tls(certificate: Path, key: Path | None) -> ssl.SSLContext:
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    context.load_cert_chain(certificate, key, password="")  # Fail rather than prompt.
    context.set_alpn_protocols(["http/1.1"])  # HTTP/2 would cut every body into 16 KiB frames.
    return context


async def serve(app: ASGIApp, listening: socket.socket, tls: ssl.SSLContext | None = None) -> None:
    """Serve until cancelled."""
    config = Config()
    config.errorlog = _log
    config.include_server_header = False
    config.max_app_queue_size = 2
    config.ssl_handshake_timeout = _HANDSHAKE_TIMEOUT_S
    slots = trio.Semaphore(_MAX_CONNECTIONS)

    async def serve_connection(connection: _Connection) -> None:
        stream: trio.abc.Stream = connection
        if tls:
            stream = trio.SSLStream(connection, tls, server_side=True, https_compatible=True)
        try:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(_close_when_cancelled, connection)
                await _HttpConnection(app, config, stream).run()
                nursery.cancel_scope.cancel()
        except Exception as error:
            _log.warning("dropped a connection: %r", error)
        finally:
            slots.release()

    async def accept(listener: trio.SocketListener) -> _Connection:
        while True:
            try:
                return _Connection(await listener.accept())
            except OSError as error:  # Out of descriptors or memory, until a connection ends.
                _log.warning("cannot accept a connection: %s", error.strerror)
                await trio.sleep(1)

    listener = trio.SocketListener(trio.socket.from_stdlib_socket(listening))
    async with listener, trio.open_nursery() as nursery:
        while True:
            await slots.acquire()
            nursery.start_soon(serve_connection, await accept(listener))


class _HttpConnection(TCPServer):
    """Hypercorn's side of one connection. This class alone depends on hypercorn's internals."""

    def __init__(self, app: ASGIApp, config: Config, stream: trio.abc.Stream) -> None:
        async def call_app(scope: Scope, receive: Receive, send: Send) -> None:
            await app({**scope, SEND_CONTINUE: self._send_continue}, receive, send)

        # The casts bridge starlette's and hypercorn's types, and a stream annotated as always TLS.
        # The context is this connection's own, since `_read_data` terminates it.
        super().__init__(ASGIWrapper(cast(Any, call_app)), config, WorkerContext(None), {}, cast(Any, stream))

    async def _send_continue(self) -> None:
        protocol = cast(Any, self.protocol.protocol)
        if protocol.connection.our_state is h11.SEND_RESPONSE:
            await protocol._send_h11_event(
                h11.InformationalResponse(status_code=100, headers=[], reason="Continue")
            )

    async def _read_data(self) -> None:
        protocol = cast(Any, self.protocol.protocol)
        protocol.connection = _Http11(h11.SERVER, self.config.h11_max_incomplete_size)
        # No upgrade to HTTP/2 either: its streams escape the bound on connections, and curl 7 loses them.
        protocol._check_protocol = lambda request: trio.lowlevel.checkpoint()
        await super()._read_data()
        # Or a connection that the client has closed would keep its slot until the keep-alive timeout.
        await self.context.terminated.set()


class _Http11(h11.Connection):
    """Keeps hypercorn from sending "100 Continue" before the application has seen the request.

    It also gives each status its reason phrase, without which botocore misreads a refusal to continue.
    """

    def send(self, event: h11.Event) -> Any:
        if isinstance(event, h11.Response):
            event = h11.Response(
                status_code=event.status_code, headers=event.headers, reason=responses[event.status_code]
            )
        return super().send(event)

    @property
    def they_are_waiting_for_100_continue(self) -> bool:
        return False


class _Connection(trio.abc.HalfCloseableStream):
    """A socket that reads in large pieces and gives up on a client that takes no more bytes."""

    def __init__(self, stream: trio.SocketStream) -> None:
        self._stream = stream
        self.socket = stream.socket

    async def receive_some(self, max_bytes: int | None = None) -> bytes:
        return await self._stream.receive_some(_RECEIVE_BYTES)

    async def send_all(self, data: bytes | bytearray | memoryview) -> None:
        rest = memoryview(data)
        try:
            while rest:
                with trio.fail_after(STALL_TIMEOUT_S):
                    rest = rest[await self.socket.send(rest) :]
        except (OSError, trio.TooSlowError) as error:
            self.socket.close()
            raise trio.BrokenResourceError from error

    async def wait_send_all_might_not_block(self) -> None:
        await self._stream.wait_send_all_might_not_block()

    async def send_eof(self) -> None:
        await self._stream.send_eof()

    async def aclose(self) -> None:
        await self._stream.aclose()


async def _close_when_cancelled(connection: _Connection) -> None:
    # Hypercorn shields its sends, so only closing the socket interrupts one.
    try:
        await trio.sleep_forever()
    finally:
        connection.socket.close()
