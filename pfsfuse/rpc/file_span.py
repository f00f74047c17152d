"""Bulk bytes that go from a file's page cache to a socket without being copied."""

import os
import socket

MAX_FILLER_BYTES = 64 << 10


class FileSpan:
    """Some bytes of a file, which a connection without TLS can send in place of a buffer.

    The socket refers to the file's pages, so the peer gets whatever they hold when it reads them. Bytes
    that the file no longer has, or cannot give, arrive as zeros. The peer must therefore verify them.
    """

    __slots__ = ("_descriptor", "_length", "_position")

    def __init__(self, descriptor: int, position: int, length: int) -> None:
        """It takes over the descriptor, and closes it when the last reference goes."""
        self._descriptor, self._position, self._length = descriptor, position, length

    def __del__(self) -> None:
        os.close(self._descriptor)

    def __len__(self) -> int:
        return self._length

    def send_to(self, sock: socket.socket) -> int:
        """Like `socket.send`. Call `skip` if only a part went."""
        try:
            if sent := os.sendfile(sock.fileno(), self._descriptor, self._position, self._length):
                return sent
        except BlockingIOError:
            raise
        except OSError:
            pass  # if the fault is the socket's and not the file's, the filler meets it too
        return sock.send(bytes(min(self._length, MAX_FILLER_BYTES)), socket.MSG_NOSIGNAL)

    def skip(self, count: int) -> "FileSpan":
        self._position += count
        self._length -= count
        return self
