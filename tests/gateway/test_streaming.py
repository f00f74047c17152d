"""Large bodies, slow clients and failing back ends."""

import errno
import http.client
import random
import re
import socket
import threading
import tracemalloc
from contextlib import asynccontextmanager

import pytest

from pfsfuse.servers.gateway import client_socket, server
from pfsfuse.servers.gateway.backends.base import Version
from tests.gateway.harness import curl, gateway_thread, read_to_end
from tests.gateway.memory_backend import MemoryBackend, failure


class Zeros:
    """Counts what it is given, and serves one file of zeros that fails at `bad_offset`."""

    def __init__(self, size, bad_offset=None):
        self.version = Version(size, "zeros")
        self.bad_offset = bad_offset
        self.closed = threading.Event()

    @asynccontextmanager
    async def open(self, names):
        try:
            yield self
        finally:
            self.closed.set()

    async def read(self, offset, count):
        if offset == self.bad_offset:
            raise failure(errno.EIO)
        return bytes(count)

    async def put(self, names, body, size, precondition):
        self.version = Version(sum([len(chunk) async for chunk in body]), "zeros")
        return self.version


def test_a_body_of_many_chunks_arrives_intact():
    data = random.Random(1).randbytes(5_000_001)
    with gateway_thread(MemoryBackend()) as client:
        client.put("f", data)
        assert client.get("f").body == data
        assert client.get("f", range="bytes=1000-3000000").body == data[1000:3_000_001]


def test_memory_does_not_grow_with_the_body(tmp_path):
    size = 256 << 20
    with (tmp_path / "sparse").open("wb") as file:
        file.truncate(size)
    with gateway_thread(Zeros(0)) as client:
        tracemalloc.start()
        try:
            curl("-f", "-T", tmp_path / "sparse", client.url("f"))
            received = curl("-f", "-o", "/dev/null", "-w", "%{size_download}", client.url("f"))
            _, peak = tracemalloc.get_traced_memory()
        finally:
            tracemalloc.stop()
    assert int(received) == size
    assert peak < 16 << 20


def test_a_reader_that_leaves_releases_the_file(caplog):
    backend = Zeros(1 << 50)
    with gateway_thread(backend) as client:
        with client.begin("GET", "f") as connection:
            assert connection.recv(12) == b"HTTP/1.1 200"
        assert backend.closed.wait(10)
    assert not caplog.text


def test_a_reader_that_stalls_releases_the_file(monkeypatch):
    monkeypatch.setattr(client_socket, "STALL_TIMEOUT_S", 0.2)
    backend = Zeros(1 << 50)
    with gateway_thread(backend) as client, client.begin("GET", "f"):
        assert backend.closed.wait(10)


def test_a_stalled_reader_does_not_hold_up_stopping():
    backend = Zeros(1 << 50)
    with gateway_thread(backend) as client:
        connection = client.begin("GET", "f")
        assert not backend.closed.wait(0.2)
    connection.close()
    assert backend.closed.is_set()


def test_a_writer_that_stalls_gets_408(monkeypatch):
    monkeypatch.setattr(client_socket, "STALL_TIMEOUT_S", 0.2)
    with gateway_thread(MemoryBackend()) as client:
        with client.begin("PUT", "d/f", b"Content-Length: 9\r\n\r\nabc") as connection:
            assert connection.recv(12) == b"HTTP/1.1 408"
        assert client.get().body == b""


def test_connections_beyond_the_limit_wait_for_a_refused_upload_to_end(monkeypatch):
    monkeypatch.setattr(server, "_MAX_CONNECTIONS", 1)
    with gateway_thread(MemoryBackend()) as client:
        upload = client.begin("PUT", "d/", b"Content-Length: 99999999\r\n\r\n" + bytes(16 << 20))
        with upload, client.begin("GET", "") as waiting:
            with pytest.raises(TimeoutError):
                waiting.settimeout(0.2)
                waiting.recv(1)
            upload.close()
            waiting.settimeout(10)
            assert waiting.recv(12) == b"HTTP/1.1 200"


def test_a_closed_connection_frees_its_slot_at_once(monkeypatch):
    monkeypatch.setattr(server, "_MAX_CONNECTIONS", 1)
    with gateway_thread(MemoryBackend()) as client:
        for _ in range(3):
            with client.begin("GET", "") as connection:
                connection.settimeout(3)  # Less than the keep-alive timeout.
                assert connection.recv(4096).startswith(b"HTTP/1.1 200")


def test_a_failing_read_is_never_a_whole_answer(caplog):
    with gateway_thread(Zeros(4 << 20, bad_offset=0)) as client:
        assert client.get("f").status == 500
    with gateway_thread(Zeros(4 << 20, bad_offset=2 << 20)) as client:
        with pytest.raises(http.client.IncompleteRead):
            client.get("f")
        assert client.get("f", range="bytes=0-1").body == bytes(2)
    assert caplog.text.count("Input/output error") == 2


@pytest.mark.parametrize(
    ("rest", "status"),
    [
        (b"Content-Length: many\r\n\r\n", b"400"),
        (b"Content-Length: 1\r\nContent-Length: 2\r\n\r\n", b"400"),
        (b"Transfer-Encoding: chunked\r\n\r\nnot hex\r\n", b"400"),
        (b"Transfer-Encoding: gzip\r\n\r\n", b"501"),
        (b"Endless: " + b"x" * 65_500, b"431"),
    ],
    ids=["length", "two lengths", "chunk", "coding", "long head"],
)
def test_a_malformed_request_costs_only_its_connection(rest, status):
    with gateway_thread(MemoryBackend()) as client:
        with client.begin("GET", "", rest) as connection:
            assert read_to_end(connection).split()[1] == status
        assert client.get().status == 200


@pytest.mark.parametrize("step", [1, 37, 1 << 20])
def test_requests_that_are_sent_ahead_stay_apart(step):
    def request(line, *headers, body=b""):
        return b"\r\n".join([line + b" HTTP/1.1", b"Host: localhost", *headers, b"", body])

    inner = request(b"DELETE /ds3/a")  # as a body, which must never be taken for a request
    length, chunked = b"Content-Length: %d" % len(inner), b"Transfer-Encoding: chunked"
    chunks = b"%x\r\n%s\r\n0\r\n\r\n" % (len(inner), inner)
    sent = b"".join(
        [
            request(b"PUT /ds3/a", length, body=inner),
            request(b"PUT /ds3/refused/", length, body=inner),
            request(b"PUT /ds3/refused/", chunked, body=chunks),
            request(b"HEAD /ds3/a", b"Connection: Upgrade", b"Upgrade: websocket"),
            request(b"PUT /ds3/b", chunked, body=chunks),
            request(b"PUT /ds3/c", chunked, b"Content-Length: 1", body=chunks),
        ]
    )
    with gateway_thread(MemoryBackend()) as client:
        with socket.create_connection(("127.0.0.1", client.port), timeout=3) as connection:
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            for at in range(0, len(sent), step):
                connection.sendall(sent[at : at + step])
            answers = read_to_end(connection)  # the last request has two lengths, so it ends the connection
        assert re.findall(rb"HTTP/1.1 (\d+)", answers) == b"200 400 400 200 200 200".split()
        assert [client.get(name).body for name in "abc"] == [inner] * 3


def test_a_head_that_never_ends_loses_its_connection(monkeypatch):
    monkeypatch.setattr(server, "_IDLE_TIMEOUT_S", 0.1)
    with gateway_thread(MemoryBackend()) as client, client.begin("GET", "", b"Slow: ") as connection:
        assert read_to_end(connection) == b""


def test_names_made_elsewhere_cannot_forge_a_line():
    backend = MemoryBackend()
    backend.nodes.update({(name,): "directory" for name in (b"a\nb", b"a%0Ab", b"\xff")})
    with gateway_thread(backend) as client:
        assert client.get().body == b"./a%0Ab/\na%0Ab/\n./%FF/\n"
        assert client.delete("a%0Ab/").status == client.delete("%FF").status == 200
        assert client.get().body == b"a%0Ab/\n"


def test_dates_as_conditions():
    past = "Mon, 01 Jan 2001 00:00:00 GMT"
    with gateway_thread(MemoryBackend()) as client:
        modified = client.put("f").headers["last-modified"]
        dates = (modified, past, "soon", "Mon, 01 Jan 99999 00:00:00 GMT")
        assert [client.get("f", if_modified_since=date).status for date in dates] == [304, 200, 200, 200]
        assert client.delete("f", if_unmodified_since=past).status == 412
        assert client.delete("f", if_unmodified_since=modified).status == 200
