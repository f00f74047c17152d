"""One client and one file, at stripe widths 1 and 4, with each file server behind a capped link.

Every server has a network namespace of its own. Writes include fsync. Reads go through a second mount,
which has nothing cached, and are checked.
"""

import argparse
import contextlib
import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from tests.bench.results import Rates, Table, timed
from tests.bench.suites.workloads import read_pieces, write_pieces
from tests.bench.systems import Bench, install
from tests.faults.hosts import Host, hosts
from tests.harness import COMMAND_TIMEOUT_S, EXIT_TIMEOUT_S, Mount, pfs, wait_until

SERVERS = 4
PFS = sys.executable, "-P", "-m", "pfsfuse"


def add_options(group: argparse._ArgumentGroup) -> None:
    group.add_argument("--link-mbit", type=int, default=200, help="each file server's link (%(default)s)")
    group.add_argument("--scaling-mib", type=int, default=192, help="size of the file (%(default)s)")


def succeeds(host: Host, *words: object) -> bool:
    command = host.command(*PFS, *words)
    return not subprocess.run(command, capture_output=True, timeout=COMMAND_TIMEOUT_S).returncode


@contextlib.contextmanager
def serving(host: Host, kind: str, config: Path, name: str) -> Iterator[None]:
    with open(config.with_name(f"{name}.log"), "w") as log:
        server = subprocess.Popen(host.command(*PFS, "serve", kind, config, name, "--format"), stderr=log)
    try:
        yield
    finally:
        server.terminate()
        server.wait(EXIT_TIMEOUT_S)


def start(bench: Bench, stack: contextlib.ExitStack) -> list[Mount]:
    caps = dict.fromkeys(range(SERVERS), bench.options.link_mbit)
    *data, metadata, client = stack.enter_context(hosts(SERVERS + 2, caps))
    directory = bench.scratch / "scaling"
    config = directory / "pfs.toml"
    options = [f"--fileserver={host.address}" for host in data] + [f"--set={s}" for s in bench.options.set]
    pfs("init", config, "--metadata", metadata.address, "--data", directory, *options)
    for number, host in enumerate(data):
        stack.enter_context(serving(host, "fileserver", config, f"fileserver-{number}"))
    stack.enter_context(serving(metadata, "metadata", config, "metadata"))

    wait_until(lambda: succeeds(client, "status", config), "a healthy cluster", COMMAND_TIMEOUT_S)
    mounts = [Mount(directory / name, directory / f"{name}.log") for name in ("a", "b")]
    for mount in mounts:
        mount.path.mkdir()
        stack.callback(mount.unmount)
        assert succeeds(client, "mount", config, mount, "-o", f"log_file={mount.log}"), mount.log.read_text()
    return mounts


def run(bench: Bench) -> Table:
    if os.geteuid() != 0:
        sys.exit("Network namespaces need root. Use `make bench`.")
    install("iproute2")
    table, mib = Table(f"width {SERVERS}", ("width 1",)), bench.options.scaling_mib
    with contextlib.ExitStack() as stack:
        a, b = start(bench, stack)
        for width in (1, SERVERS) * bench.options.runs:
            (a / "big").touch()
            os.setxattr(a / "big", "user.pfs.stripe_width", b"%d" % width)
            rates: Rates = {}
            with timed(rates, "write MiB/s", mib):
                write_pieces(a / "big", range(mib))
            with timed(rates, "read MiB/s", mib):
                read_pieces(b / "big", mib)
            (a / "big").unlink()
            table.add(f"width {width}", rates)
    table.add("one link", dict.fromkeys(rates, bench.options.link_mbit * 1e6 / 8 / (1 << 20)))
    return table
