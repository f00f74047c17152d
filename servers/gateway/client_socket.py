"""The socket of one HTTP client, with or without TLS. Bytes go in and out of it without a copy."""

import socket
import ssl
from collections.abc import Callable

import trio

STALL_TIMEOUT_S = 60.0
_TURN_BYTES = 1 << 20  # a socket that never blocks lets other tasks run after so many


class ClientSocket:
    """A call that makes no progress for `STALL_TIMEOUT_S` raises TimeoutError. Any failure is an OSError.

    Each call tries the socket first, and so costs no turn of trio's scheduler unless it has to wait. The TLS
    handshake is part of the first read.
    """

    def __init__(self, accepted: socket.socket, tls: ssl.SSLContext | None) -> None:
        accepted.setblocking(False)
        accepted.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._socket = accepted
        if tls:
            self._socket = tls.wrap_socket(accepted, server_side=True, do_handshake_on_connect=False)
        self._bytes_in_turn = 0

    async def receive_into(self, buffer: memoryview) -> int:
        """Returns how many bytes came, which is 0 only when the client has closed its side."""
        return await self._transfer(self._socket.recv_into, buffer, is_read=True)

    async def send_all(self, data: memoryview) -> None:
        while data:
            data = data[await self._transfer(self._socket.send, data, is_read=False) :]

    def close(self) -> None:
        self._socket.close()

    async def _transfer(self, call: Callable[[memoryview], int], buffer: memoryview, *, is_read: bool) -> int:
        if self._bytes_in_turn >= _TURN_BYTES:
            self._bytes_in_turn = 0
            await trio.lowlevel.checkpoint()
        while True:
            try:
                count = call(buffer)
            except BlockingIOError:
                await self._wait(to_read=is_read)
            except (ssl.SSLWantReadError, ssl.SSLWantWriteError) as blocked:
                await self._wait(to_read=isinstance(blocked, ssl.SSLWantReadError))
            else:
                self._bytes_in_turn += count
                return count

    async def _wait(self, *, to_read: bool) -> None:
        self._bytes_in_turn = 0
        with trio.move_on_after(STALL_TIMEOUT_S):
            await (trio.lowlevel.wait_readable if to_read else trio.lowlevel.wait_writable)(self._socket)
            return
        raise TimeoutError(f"stalled for {STALL_TIMEOUT_S:g} s")
