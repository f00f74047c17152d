"""Start gateways on loopback and talk to them."""

import http.client
import socket
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from urllib.parse import urlsplit

import trio

from pfsfuse.servers.gateway.access import Access
from pfsfuse.servers.gateway.ds3.app import Gateway
from pfsfuse.servers.gateway.server import serve

COMMAND = [sys.executable, "-c", "from pfsfuse.cli.cluster.gateway import gateway; gateway()"]


@dataclass(frozen=True)
class Answer:
    status: int
    headers: http.client.HTTPMessage
    body: bytes


@dataclass(frozen=True)
class Client:
    """Paths are appended to `prefix` and sent exactly as given."""

    port: int
    prefix: str = "/ds3/"

    def below(self, directory):
        return replace(self, prefix=f"{self.prefix}{directory}/")

    def url(self, path=""):
        return f"http://127.0.0.1:{self.port}{self.prefix}{path}"

    def request(self, method, path, body=None, **headers):
        headers = {name.replace("_", "-"): value for name, value in headers.items()}
        with closing(http.client.HTTPConnection("127.0.0.1", self.port, timeout=20)) as connection:
            connection.request(method, self.prefix + path, body, headers)
            response = connection.getresponse()
            return Answer(response.status, response.headers, response.read())

    def get(self, path="", **headers):
        return self.request("GET", path, **headers)

    def put(self, path, body=b"", **headers):
        return self.request("PUT", path, body, **headers)

    def delete(self, path, **headers):
        return self.request("DELETE", path, **headers)

    def begin(self, method, path, rest=b"\r\n"):
        """Send the start of a request and return its socket."""
        connection = socket.create_connection(("127.0.0.1", self.port), timeout=20)
        connection.sendall(f"{method} {self.prefix}{path} HTTP/1.1\r\nHost: localhost\r\n".encode() + rest)
        return connection


def read_to_end(connection):
    with connection.makefile("rb") as file:
        return file.read()


def curl(*arguments, data=None):
    command = ["curl", "-q", "-sS", "--noproxy", "*", "--max-time", "20", *map(str, arguments)]
    return subprocess.run(command, input=data, stdout=subprocess.PIPE, check=True).stdout


@contextmanager
def gateway_process(*arguments) -> Iterator[Client]:
    """Run the real command. It must stop cleanly and log nothing."""
    command = [*COMMAND, *map(str, arguments), "--port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            banner = process.stdout.readline()
            assert banner, process.stderr.read()
            yield Client(urlsplit(banner.split()[-1]).port)
            process.terminate()
            _, log = process.communicate(timeout=10)
            assert (process.returncode, log) == (0, "")
        finally:
            process.kill()


@contextmanager
def gateway_thread(backend) -> Iterator[Client]:
    """Serve a back end in this process, where a test can reach into it."""
    stop = threading.Event()

    async def run():
        async with trio.open_nursery() as nursery:
            nursery.start_soon(serve, Gateway(backend, Access("127.0.0.1")), listening)
            await trio.to_thread.run_sync(stop.wait)
            nursery.cancel_scope.cancel()

    with socket.create_server(("127.0.0.1", 0)) as listening:
        thread = threading.Thread(target=trio.run, args=[run], daemon=True)
        thread.start()
        try:
            yield Client(listening.getsockname()[1])
        finally:
            stop.set()
            thread.join(10)
        assert not thread.is_alive()
