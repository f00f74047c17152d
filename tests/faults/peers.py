"""A blocking peer that sends a test cluster's metadata server whatever it is told to."""

import itertools
import socket
from collections import deque
from typing import Self

import trio

from pfsfuse.config import Config
from pfsfuse.protocol.messages.base import Failure, Message, Request
from pfsfuse.rpc import handshake
from pfsfuse.rpc.frames import Frame, FrameReader, encode
from pfsfuse.rpc.message_sets import METADATA

PATIENCE_S = 30


class Peer:
    def __init__(self, sock: socket.socket) -> None:
        self.socket = sock
        sock.settimeout(PATIENCE_S)
        self.pushed: list[Message] = []
        self._reader, self._frames, self._calls = FrameReader(METADATA), deque[Frame](), itertools.count(1)

    @classmethod
    def stranger(cls, config: Config) -> Self:
        address = config.metadata_servers[0].address
        return cls(socket.create_connection((address.host, address.port)))

    @classmethod
    def admitted(cls, config: Config) -> Self:
        async def dial() -> socket.socket:
            server = config.metadata_servers[0]
            return (await handshake.dial(config, server.name, server.address, METADATA))._socket

        return cls(trio.run(dial))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.socket.close()

    def send(self, message: Message) -> int:
        call = next(self._calls) if isinstance(message, Request) else 0
        self.socket.sendall(b"".join(encode(call, message)))
        return call

    def exchange(self, request: Request) -> Message:
        """Replies to earlier calls are dropped on the way."""
        call = self.send(request)
        while True:
            while not self._frames:
                if not (count := self.socket.recv_into(self._reader.space())):
                    raise ConnectionResetError
                self._frames.extend(self._reader.received(count))
            frame = self._frames.popleft()
            if frame.call == call:
                return frame.message
            if not frame.call:
                self.pushed.append(frame.message)

    def ask(self, request: Request) -> Message:
        reply = self.exchange(request)
        assert not isinstance(reply, Failure), reply
        return reply

    def is_dropped_after(self, data: bytes) -> bool:
        return is_dropped_after(self.socket, data)


def is_dropped_after(connection: socket.socket, data: bytes) -> bool:
    try:
        connection.sendall(data)
        while connection.recv(4096):
            pass
    except ConnectionError:
        pass
    except TimeoutError:
        return False
    return True
