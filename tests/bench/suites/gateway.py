"""PUT and GET through the HTTP gateway beside a mount of the same cluster, and the gateway's peak memory.

A PUT is on disk when it is answered, so the mount's write includes fsync. Both reads are checked, and go
through another client than the write did.
"""

import argparse
import contextlib
import http.client
import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit

from tests.bench.processes import peak_memory_mib
from tests.bench.results import Rates, Table, timed
from tests.bench.suites.api import through_mounts
from tests.bench.suites.workloads import MIB, piece
from tests.bench.systems import Bench

ROWS = "PUT or write MiB/s", "GET or read MiB/s"
TIMEOUT_S = 300


class Gateway(NamedTuple):
    pid: int
    address: str

    @contextlib.contextmanager
    def request(self, method: str, mib: int = 0) -> Iterator[http.client.HTTPResponse]:
        with contextlib.closing(http.client.HTTPConnection(self.address, timeout=TIMEOUT_S)) as connection:
            connection.request(method, "/ds3/big", map(piece, range(mib)), {"Content-Length": str(mib * MIB)})
            response = connection.getresponse()
            assert response.status == 200, response.read()
            yield response


@contextlib.contextmanager
def started(config: Path) -> Iterator[Gateway]:
    command = [sys.executable, "-P", "-m", "pfsfuse", "gateway", config, "--port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield Gateway(process.pid, urlsplit(process.stdout.readline().split()[-1]).netloc)
        finally:
            process.terminate()


def through_gateways(a: Gateway, b: Gateway, mib: int) -> Rates:
    rates: Rates = {}
    buffer = bytearray(MIB)
    os.sync()
    with timed(rates, ROWS[0], mib), a.request("PUT", mib):
        pass
    with timed(rates, ROWS[1], mib), b.request("GET") as response:
        for i in range(mib):
            assert response.readinto(buffer) == MIB and buffer == piece(i), f"wrong data in MiB {i}"
    with a.request("DELETE"):
        return rates


def add_options(group: argparse._ArgumentGroup) -> None:
    group.add_argument(
        "--gateway-mib", type=int, default=1024, help="size of the body; twice that for memory (%(default)s)"
    )


def run(bench: Bench) -> Table:
    table, mib = Table("gateway", ("mount",)), bench.options.gateway_mib
    with bench.cluster() as cluster, started(cluster.config_path) as a, started(cluster.config_path) as b:
        mounts = cluster.mount().path, cluster.mount().path
        for _ in range(bench.options.runs):
            table.add("mount", through_mounts(*mounts, mib, ROWS))
            table.add("gateway", through_gateways(a, b, mib))
        through_gateways(a, a, 2 * mib)
        table.add("gateway", {f"peak memory MiB, {2 * mib} MiB each way": peak_memory_mib(a.pid)})
    return table
