"""A relay on loopback between one client and the metadata server, which can lose a chosen reply."""

import contextlib
import socket
import threading
from collections.abc import Iterator
from typing import Self

from pfsfuse.rpc.frames import PREFIX
from tests.harness import Cluster


class Relay:
    """Clients that read `config_path` go through it."""

    def __init__(self, cluster: Cluster) -> None:
        self.broken = threading.Event()  # a reply was lost, and nothing passes until this is cleared
        self._server = cluster.config.metadata_servers[0].address
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._doomed_kind: bytes | None = None
        self._doomed_call: int | None = None
        port = self._listener.getsockname()[1]
        self.config_path = cluster.directory / f"relay-{port}.toml"
        self.config_path.touch(0o600)
        self.config_path.write_text(
            cluster.config_path.read_text().replace(f':{self._server.port}"', f':{port}"')
        )

    def __enter__(self) -> Self:
        threading.Thread(target=self._accept, daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        _hang_up(self._listener)

    def lose_reply_to(self, kind: type) -> None:
        self._doomed_kind = bytes([0xA0 + len(kind.__name__)]) + kind.__name__.encode()  # its msgpack tag

    def _accept(self) -> None:
        with contextlib.suppress(OSError), self._listener:
            while True:
                threading.Thread(target=self._carry, args=[self._listener.accept()[0]], daemon=True).start()

    def _carry(self, client: socket.socket) -> None:
        with contextlib.suppress(OSError), client:
            if self.broken.is_set():
                return
            with socket.create_connection((self._server.host, self._server.port)) as server:
                replies = threading.Thread(target=self._carry_replies, args=[server, client], daemon=True)
                replies.start()
                with contextlib.suppress(OSError):
                    for call, frame in _frames(client):
                        if self._doomed_kind and self._doomed_kind in frame[PREFIX.size : PREFIX.size + 24]:
                            self._doomed_kind, self._doomed_call = None, call
                        server.sendall(frame)
                _hang_up(server)
                replies.join()

    def _carry_replies(self, server: socket.socket, client: socket.socket) -> None:
        with contextlib.suppress(OSError):
            for call, frame in _frames(server):
                if call == self._doomed_call:
                    self._doomed_call = None
                    self.broken.set()
                    break
                client.sendall(frame)
        _hang_up(client)


def _frames(sock: socket.socket) -> Iterator[tuple[int, bytes]]:
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    with sock.makefile("rb") as stream:
        while len(prefix := stream.read(PREFIX.size)) == PREFIX.size:
            header_bytes, bulk_bytes, call = PREFIX.unpack(prefix)
            yield call, prefix + stream.read(header_bytes + bulk_bytes)


def _hang_up(sock: socket.socket) -> None:
    with contextlib.suppress(OSError):
        sock.shutdown(socket.SHUT_RDWR)
