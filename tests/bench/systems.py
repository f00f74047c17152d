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
}
SYSTEMS = ("pfsfuse", *PEERS, "local")  # the local disk shows the limit, and counts in no ratio
INSTALL_TIMEOUT_S = 900
PEER_TIMEOUT_S = 180

Workload = Callable[[Path, Path, Rates], None]


def install(*packages: str) -> None:
    subprocess.run([ROOT / "scripts" / "packages", *packages], check=True, timeout=INSTALL_TIMEOUT_S)


class Bench(contextlib.ExitStack):
    """What a suite is given: the options, a scratch directory, and the systems, started at first use."""

    def __init__(self, options: argparse.Namespace) -> None:
        super().__init__()
        self.options = options

    def __enter__(self) -> Self:
        self.scratch = Path(tempfile.mkdtemp(prefix="pfs-bench-", dir=self.options.directory)).resolve()
        self.callback(self._remove_scratch)
        return self

    @functools.cached_property
    def mounts(self) -> dict[str, tuple[Path, Path]]:
        if os.geteuid() != 0 and PEERS.keys() & self.options.systems:
            sys.exit("The peers need root. Use `make bench`, or --systems pfsfuse.")
        return {name: self._start(name) for name in self.options.systems}

    @contextlib.contextmanager
    def cluster(self, servers: int = 3, settings: Mapping[str, object] = {}) -> Iterator[Cluster]:
        """A pfsfuse cluster with the settings of the command line, for a suite that needs its own."""
        chosen = dict(setting.partition("=")[::2] for setting in self.options.set)
        directory = Path(tempfile.mkdtemp(prefix="pfsfuse-", dir=self.scratch))
        with Cluster(directory, servers, {"replicas": self.options.copies, **chosen, **settings}) as cluster:
            yield cluster

    def compare(self, workloads: Sequence[Workload]) -> Table:
        """Run each workload on each system in turn, in a new directory as both mounts see it."""
        table = Table("pfsfuse", tuple(PEERS))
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

    def _start(self, name: str) -> tuple[Path, Path]:
        if name == "pfsfuse":
            cluster = self.enter_context(self.cluster())
            return cluster.mount().path, cluster.mount().path
        directory = self.scratch / name
        directory.mkdir()
        if name == "local":
            return directory, directory
        install("iproute2", *PEERS[name])
        script = Path(__file__).with_name("peer-cluster")
        # Registered first: a start that fails halfway leaves servers behind.
        self.callback(subprocess.run, [script, "down", directory], timeout=PEER_TIMEOUT_S)
        up = [script, "up", name, directory, str(self.options.copies)]
        subprocess.run(up, check=True, timeout=PEER_TIMEOUT_S)
        return directory / "a", directory / "b"

    def _remove_scratch(self) -> None:
        if any(is_mounted(system / name) for system in self.scratch.iterdir() for name in ("a", "b")):
            print(f"Something is still mounted under {self.scratch}", file=sys.stderr)
        else:
            shutil.rmtree(self.scratch, ignore_errors=True)
