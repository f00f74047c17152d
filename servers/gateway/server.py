"""Accepts a bounded number of connections, and gives each of their requests to a handler."""

import contextlib
import logging
import socket
import ssl
from collections.abc import Awaitable, Callable
from pathlib import Path

import trio

from pfsfuse.servers.gateway.client_socket import ClientSocket
from pfsfuse.servers.gateway.exchange import Exchange

Handler = Callable[[Exchange], Awaitable[None]]

_MAX_CONNECTIONS = 256  # More wait in the listen queue.
_IDLE_TIMEOUT_S = 5.0  # until the head of a request is complete
_HANDSHAKE_TIMEOUT_S = 10.0

_log = logging.getLogger(__name__)


def load_tls(certificate: Path, key: Path | None) -> ssl.SSLContext:
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    context.load_cert_chain(certificate, key, password="")  # Fail rather than prompt.
    context.set_alpn_protocols(["http/1.1"])  # HTTP/2 would cut every body into 16 KiB frames.
    return context


async def serve(handler: Handler, listening: socket.socket, tls: ssl.SSLContext | None = None) -> None:
    """Serve until cancelled. A connection that fails ends no other."""
    slots = trio.Semaphore(_MAX_CONNECTIONS)

    async def serve_connection(accepted: socket.socket) -> None:
        try:
            with accepted, contextlib.closing(ClientSocket(accepted, tls)) as client:
                await _serve_requests(handler, client, _HANDSHAKE_TIMEOUT_S if tls else 0)
        except OSError:
            pass  # The client has left, or failed its handshake.
        except Exception as error:
            _log.warning("dropped a connection: %r", error)
        finally:
            slots.release()

    listening.setblocking(False)
    async with trio.open_nursery() as nursery:
        while True:
            await slots.acquire()
            nursery.start_soon(serve_connection, await _accept(listening))


async def _accept(listening: socket.socket) -> socket.socket:
    while True:
        await trio.lowlevel.wait_readable(listening)
        try:
            return listening.accept()[0]
        except (BlockingIOError, ConnectionError):
            pass
        except OSError as error:  # Out of descriptors or memory, until a connection ends.
            _log.warning("cannot accept a connection: %s", error.strerror)
            await trio.sleep(1)


async def _serve_requests(handler: Handler, client: ClientSocket, handshake_s: float) -> None:
    received: bytes | None = b""
    while received is not None:
        exchange = None
        with trio.move_on_after(_IDLE_TIMEOUT_S + handshake_s):
            await trio.lowlevel.checkpoint()  # a client that sends requests ahead never makes a read wait
            exchange = await Exchange.receive(client, received)
        if exchange is None:
            return
        await handler(exchange)
        received, handshake_s = await exchange.finish(), 0
