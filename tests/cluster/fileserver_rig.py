"""File server processes on loopback, and a blocking peer that sends them whatever it is told to."""

import errno
import itertools
import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import trio

from pfsfuse.config import load_config
from pfsfuse.protocol.messages.base import Failure
from pfsfuse.protocol.messages.data import Piece, Read, Write, checksum
from pfsfuse.rpc import handshake
from pfsfuse.rpc.frames import FrameReader, encode
from pfsfuse.rpc.message_sets import DATA
from tests.faults.peers import is_dropped_after

BLOCK = 65_536
PATIENCE_S = 30
ROOT = Path(__file__).parents[2]


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def eventually(condition):
    for _ in range(PATIENCE_S * 50):
        if condition():
            return True
        time.sleep(0.02)
    return False


def whole_blocks(share, first, data, version=1):
    parts = [data[start : start + BLOCK] for start in range(0, len(data), BLOCK)]
    pieces = [
        Piece(first + n, 0, len(part), checksum(part), (1, version), True) for n, part in enumerate(parts)
    ]
    return Write(share, pieces), data


def patch(share, block, offset, data, version):
    return Write(share, [Piece(block, offset, len(data), checksum(data), (1, version), False)]), data


class Server:
    def __init__(self, home: Path, name="a", settings="") -> None:
        self.home, self.name, self.port = home, name, free_port()
        self.directory, self.log = home / name, home / f"{name}.log"
        self.process, self.peers = None, []
        self.configure(settings)

    def configure(self, settings):
        path = self.home / f"{self.name}.toml"
        path.write_text(
            'cluster = "test"\nsecret = "a secret that is long enough"\n'
            f'metadata_servers = [{{name = "metadata", address = "{free_port()}"}}]\n'
            f'file_servers = [{{name = "{self.name}", address = "{self.port}"}}]\n{settings}\n'
        )
        self.config = load_config(path)
        self.command = [sys.executable, "-m", "pfsfuse.servers.fileserver", str(path), self.name]

    def start(self, *flags):
        address = f"pfsfuse-test-{os.getpid()}-{self.port}"
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel, self.log.open("a") as log:
            channel.bind("\0" + address)
            channel.settimeout(PATIENCE_S)
            environment = os.environ | {"NOTIFY_SOCKET": "@" + address}
            self.process = subprocess.Popen([*self.command, *flags], stderr=log, env=environment, cwd=ROOT)
            assert channel.recv(100) == b"READY=1"
        return self

    def refusal(self, *flags):
        result = subprocess.run(
            [*self.command, *flags], capture_output=True, text=True, timeout=PATIENCE_S, cwd=ROOT
        )
        assert result.returncode
        (line,) = result.stderr.splitlines()
        return line

    def kill(self):
        self.process.kill()
        self.process.wait()

    def stop(self):
        self.process.terminate()
        assert self.process.wait(PATIENCE_S) == 0

    def close(self):
        for peer in self.peers:
            peer.socket.close()
        if self.process:
            survived = self.process.poll() != 1
            self.kill()
            log = self.log.read_text()
            assert survived and "Traceback" not in log, log

    def dial(self, config=None):
        """An admitted connection's socket."""

        async def dial():
            address = self.config.file_servers[0].address
            return (await handshake.dial(config or self.config, self.name, address, DATA))._socket

        return trio.run(dial)

    def connect(self):
        self.peers.append(Peer(self.dial()))
        return self.peers[-1]

    def stranger(self):
        self.peers.append(Peer(socket.create_connection(("127.0.0.1", self.port))))
        return self.peers[-1]


class Peer:
    def __init__(self, sock) -> None:
        self.socket = sock
        sock.settimeout(PATIENCE_S)
        self._reader, self._calls, self._replies = FrameReader(DATA), itertools.count(1), {}

    def send(self, message, bulk=b""):
        call = next(self._calls)
        self.socket.sendall(b"".join(encode(call, message, [bulk])))
        return call

    def reply(self, call):
        while call not in self._replies:
            if not (count := self.socket.recv_into(self._reader.space())):
                raise ConnectionResetError
            self._replies |= {frame.call: frame for frame in self._reader.received(count)}
        return self._replies.pop(call)

    def ask(self, message, bulk=b""):
        reply = self.reply(self.send(message, bulk)).message
        assert not isinstance(reply, Failure), reply
        return reply

    def outcome(self, message, bulk=b""):
        """The name of the errno, or None."""
        reply = self.reply(self.send(message, bulk)).message
        return errno.errorcode[reply.errno] if isinstance(reply, Failure) else None

    def read(self, share, first, count):
        return bytes(self.reply(self.send(Read(share, first, count))).bulk)

    def is_dropped_after(self, data):
        return is_dropped_after(self.socket, data)
