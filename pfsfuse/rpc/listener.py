"""The server's side of connections: listen, admit those who know the secret, and hand them on."""

import errno
import logging
import socket
from collections.abc import Awaitable, Callable

import trio

from pfsfuse.config import Config, ServerConfig
from pfsfuse.rpc import handshake, tls
from pfsfuse.rpc.connection import Connection
from pfsfuse.rpc.frames import MessageSet, ProtocolError
from pfsfuse.rpc.poller import poller
from pfsfuse.system.files import listen

log = logging.getLogger(__name__)
MAX_STRANGERS = 256
MAX_CONNECTIONS = 8192
REPEAT_WARNING_S = 60.0
OUT_OF_RESOURCES = (errno.EMFILE, errno.ENFILE, errno.ENOMEM, errno.ENOBUFS)


class Listener:
    """Accepts a server's connections, and hands on those that pass the handshake.

    It binds at once, so that a port in use is reported before the server says that it is ready. Both the
    connections that are still in the handshake and the admitted ones are bounded in number.
    """

    def __init__(self, config: Config, server: ServerConfig, message_set: MessageSet) -> None:
        self._config, self._name, self._message_set = config, server.name, message_set
        self._strangers: dict[trio.CancelScope, None] = {}
        self._admitted = 0
        self._last_refusal, self._warned_at = "", 0.0
        self.identity = handshake.ServerIdentity()  # what each new connection is told
        if config.tls:
            tls.server_context(config.tls)
        address = server.address
        self._socket = listen(address.host, address.port, f"{server.name} cannot listen on {address}")
        self._socket.setblocking(False)

    async def serve(self, attend: Callable[[Connection], Awaitable[None]]) -> None:
        """Call `attend` for each admitted connection. It calls `Connection.run`."""
        poller().busy_polls = True
        poller().allow_blocking()
        with self._socket:
            async with trio.open_nursery() as nursery:
                while True:
                    await trio.lowlevel.wait_readable(self._socket)
                    try:
                        sock, peer = self._socket.accept()
                    except OSError as error:
                        if error.errno in OUT_OF_RESOURCES:
                            log.warning("cannot accept a connection: %s", error.strerror)
                            await trio.sleep(1)
                    else:
                        nursery.start_soon(self._receive, sock, peer[0], attend)

    async def _receive(
        self, sock: socket.socket, peer: str, attend: Callable[[Connection], Awaitable[None]]
    ) -> None:
        connection = await self._admit(sock, peer)
        if connection is None:
            return
        self._admitted += 1
        try:
            if self._admitted <= MAX_CONNECTIONS:
                await attend(connection)
        except* ProtocolError as errors:
            log.warning("dropped the connection from %s: %s", peer, errors.exceptions[0])
        finally:
            self._admitted -= 1
            connection.release()

    async def _admit(self, sock: socket.socket, peer: str) -> Connection | None:
        if len(self._strangers) >= MAX_STRANGERS:  # the oldest makes room, so idlers lock nobody out
            oldest = next(iter(self._strangers))
            del self._strangers[oldest]
            oldest.cancel()
        with trio.CancelScope() as scope:
            self._strangers[scope] = None
            try:
                return await handshake.answer(
                    self._config, self._name, self.identity, sock, self._message_set
                )
            except (ProtocolError, handshake.Refused) as error:
                self._warn(f"refused a connection from {peer}: {error}")
            except OSError as error:
                log.debug("%s left during the handshake: %s", peer, error)
            finally:
                self._strangers.pop(scope, None)
        return None

    def _warn(self, refusal: str) -> None:
        """A refused client keeps trying, and must not fill the log."""
        if refusal != self._last_refusal or trio.current_time() > self._warned_at + REPEAT_WARNING_S:
            self._last_refusal, self._warned_at = refusal, trio.current_time()
            log.warning("%s", refusal)
