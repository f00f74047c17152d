"""The file systems under test: each has three data servers and two mounts, and is always torn down."""

import argparse
import contextlib
import functools
import itertools
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Self

from tests.bench.results import Rates, Table
from tests.harness import ROOT, Cluster, is_mounted

PEERS = {
    "moosefs": ("moosefs-master", "moosefs-chunkserver", "moosefs-client"),
    "glusterfs": ("glusterfs-server", "glusterfs-client"),
    "cephfs": ("ceph-mon", "ceph-osd", "ceph-mds", "ceph-fuse"),
}
NO_WAIT = "close_waits=false"
PFSFUSE = {"pfsfuse": {}, NO_WAIT: {"close_waits": "false"}}  # columns, and the settings of each
SYSTEMS = (*PFSFUSE, *PEERS, "local")  # the local disk shows the limit, and counts in no ratio
LOOPBACK_SYSTEMS = ("pfsfuse", "moosefs", "glusterfs")
DELAYED_SYSTEMS = (*PFSFUSE, *PEERS)
INSTALL_TIMEOUT_S = 900
PEER_TIMEOUT_S = 300
PEER_SCRIPT = Path(__file__).with_name("peer-cluster")

Workload = Callable[[Path, Path, Rates], None]


def install(*packages: str) -> None:
    subprocess.run([ROOT / "scripts" / "packages", *packages], check=True, timeout=INSTALL_TIMEOUT_S)


class Bench(contextlib.ExitStack):
    """What a suite is given: the options, a scratch directory, and the systems, started at first use.

    `rtt_us` is the round trip between the mounts of those systems and their servers; 0 means loopback.
    """

    def __init__(self, options: argparse.Namespace, rtt_us: int = 0) -> None:
        super().__init__()
        self.options, self.rtt_us = options, rtt_us
        self._settings = dict(setting.partition("=")[::2] for setting in options.set)

    def __enter__(self) -> Self:
        self.scratch = Path(tempfile.mkdtemp(prefix="pfs-bench-", dir=self.options.directory)).resolve()
        self.callback(self._remove_scratch)
        return self

    @functools.cached_property
    def mounts(self) -> dict[str, tuple[Path, Path]]:
        names = self.options.systems or (DELAYED_SYSTEMS if self.rtt_us else LOOPBACK_SYSTEMS)
        if os.geteuid() != 0 and (self.rtt_us or PEERS.keys() & names):
            sys.exit("Peers and delayed links need root. Use `make bench`, or --systems pfsfuse --rtt-us 0.")
        return {name: self.start(name) for name in names}

    @contextlib.contextmanager
    def cluster(self, servers: int = 3, settings: Mapping[str, object] = {}) -> Iterator[Cluster]:
        """A pfsfuse cluster with the settings of the command line, for a suite that needs its own."""
        directory = Path(tempfile.mkdtemp(prefix="pfsfuse-", dir=self.scratch))
        settings = {"replicas": self.options.copies, **self._settings, **settings}
        with Cluster(directory, servers, settings) as cluster:
            yield cluster

    def compare(self, workloads: Sequence[Workload], mean_without: tuple[str, ...] = ()) -> Table:
        """Run each workload on each system in turn, in a new directory as both mounts see it."""
        table = Table("pfsfuse", tuple(PEERS), (NO_WAIT,), mean_without)
        systems = list(self.mounts.items())
        for run, workload in itertools.product(range(self.options.runs), workloads):
            # Each goes first in turn: in a virtual machine, memory that was freed just now is the cheapest.
            first = run % len(systems)
            for system, (mount_a, mount_b) in systems[first:] + systems[:first]:
                a = Path(tempfile.mkdtemp(prefix="workload-", dir=mount_a))
                rates: Rates = {}
                os.sync()  # the previous system's write-back must not slow this one
                workload(a, mount_b / a.name, rates)
                shutil.rmtree(a)
                table.add(system, rates)
                print(f"{system}: {', '.join(f'{r} {v:.0f}' for r, v in rates.items())}", file=sys.stderr)
        return table

    def start(self, name: str) -> tuple[Path, Path]:
        if name in PFSFUSE and not self.rtt_us:
            cluster = self.enter_context(self.cluster(settings=PFSFUSE[name]))
            return cluster.mount().path, cluster.mount().path
        directory = self.scratch / name.partition("=")[0]
        directory.mkdir()
        if name == "local":
            return directory, directory
        install("iproute2", *PEERS.get(name, ()))
        # Registered first: a start that fails halfway leaves servers behind.
        self.callback(subprocess.run, [PEER_SCRIPT, "down", directory], timeout=PEER_TIMEOUT_S)
        up = [PEER_SCRIPT, "up", name if name in PEERS else "pfs", directory, str(self.options.copies)]
        if name in PFSFUSE:
            up += [f"{key}={value}" for key, value in (self._settings | PFSFUSE[name]).items()]
        path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"  # this Python's `pfs`
        environment = os.environ | {"PATH": path, "RTT_US": str(self.rtt_us or "")}
        subprocess.run(up, check=True, timeout=PEER_TIMEOUT_S, env=environment)
        return directory / "a", directory / "b"

    def _remove_scratch(self) -> None:
        if any(is_mounted(system / name) for system in self.scratch.iterdir() for name in ("a", "b")):
            print(f"Something is still mounted under {self.scratch}", file=sys.stderr)
        else:
            shutil.rmtree(self.scratch, ignore_errors=True)
