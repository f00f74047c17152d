"""Creates with the log of changes and its watchers, beside a cluster without the log; and events' delay.

A program creates files through one mount. The watchers are `pfs watch --json` through a second mount, or
Python programs that are each a client of their own. All watch the whole tree and write its events to a file,
which is checked to hold each once and in order. Each column has its own cluster, and they take short turns,
so that a machine whose speed drifts treats them alike.

The delay runs from the time in an event, which is taken just before its commit, until this process has read
its line from a pipe. That is measured apart, with the other watchers running too.
"""

import argparse
import contextlib
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import IO

from tests.bench.results import Rates, Table, timed
from tests.bench.systems import Bench
from tests.harness import Cluster, wait_until

NO_LOG, LOG, COMMANDS, PROGRAMS = "no log", "log alone", "pfs watch", "Python API"
PROGRAM = """
import signal, sys, msgspec, pfsfuse
signal.signal(signal.SIGTERM, lambda *_: sys.exit())
with pfsfuse.connect(sys.argv[1]) as pfs:
    watch, encode = pfs.watch(sys.argv[2], timeout=2), msgspec.json.Encoder().encode
    print("watching", file=sys.stderr, flush=True)
    while True:
        for event in watch:
            sys.stdout.buffer.write(encode(event) + b"\\n")
        sys.stdout.buffer.flush()
"""
PFS_WATCH = "-m", "pfsfuse", "watch", "--json"
CONTENTS = {"empty": b"", "4K": bytes(4096)}
TURNS_PER_RUN = 3
REST_S = 0.2  # for the last turn's background work
QUIET_FILES, QUIET_PAUSE_S = 50, 0.07


def add_options(group: argparse._ArgumentGroup) -> None:
    group.add_argument("--watch-files", type=int, default=1500, help="created in each turn (%(default)s)")
    group.add_argument("--watchers", type=int, default=10, help="processes (%(default)s)")


@contextlib.contextmanager
def watching(
    arguments: list[object], outputs: list[IO[bytes] | int]
) -> Iterator[list[subprocess.Popen[bytes]]]:
    command = [sys.executable, "-P", *map(str, arguments)]
    with contextlib.ExitStack() as stack:
        watchers = []
        for output in outputs:
            watchers.append(
                stack.enter_context(subprocess.Popen(command, stdout=output, stderr=subprocess.PIPE))
            )
            stack.callback(watchers[-1].terminate)
        for watcher in watchers:
            assert (line := watcher.stderr.readline()).startswith(b"watching"), line
        yield watchers


def create(top: Path, turn: int, count: int, content: bytes, pause_s: float = 0) -> None:
    """Returns when all is committed."""
    os.mkdir(directory := f"{top}/d{turn}")
    for number in range(count):
        descriptor = os.open(f"{directory}/file{number}", os.O_CREAT | os.O_WRONLY)
        if content:
            os.write(descriptor, content)
        os.close(descriptor)
        if pause_s:
            time.sleep(pause_s)
    descriptor = os.open(directory, os.O_RDONLY)
    os.fsync(descriptor)
    os.close(descriptor)


def expected_events(turn: int, count: int, content: bytes) -> list[tuple[str, str]]:
    kinds = ("create", "write") if content else ("create",)
    return [("create", f"d{turn}"), *((kind, f"d{turn}/file{n}") for n in range(count) for kind in kinds)]


def check_output(output: IO[bytes], expected: list[tuple[str, str]]) -> None:
    path = Path(output.name)
    wait_until(lambda: path.read_bytes().count(b"\n") >= len(expected), "a watcher to catch up")
    events = map(json.loads, path.read_bytes().splitlines())
    assert [(event["event"], event["path"]) for event in events] == expected


def new_tree(cluster: Cluster) -> tuple[Path, Path]:
    """As each of the two mounts sees it. It stays, since deleting would go on beside the next measurement."""
    here = Path(tempfile.mkdtemp(prefix="watched-", dir=cluster.mounts[0]))
    return here, cluster.mounts[1] / here.name


def race(bench: Bench, clusters: dict[str, Cluster], label: str, table: Table) -> None:
    count, content, turns = bench.options.watch_files, CONTENTS[label], TURNS_PER_RUN * bench.options.runs
    trees = {column: new_tree(cluster) for column, cluster in clusters.items()}
    programs = {
        COMMANDS: [*PFS_WATCH, trees[COMMANDS][1]],
        PROGRAMS: ["-c", PROGRAM, clusters[PROGRAMS].config_path, f"/{trees[PROGRAMS][1].name}"],
    }
    with contextlib.ExitStack() as stack:
        outputs, columns = [], list(clusters)
        for arguments in programs.values():
            files = [
                stack.enter_context(tempfile.NamedTemporaryFile(dir=bench.scratch))
                for _ in range(bench.options.watchers)
            ]
            stack.enter_context(watching(arguments, files))
            outputs += files
        for turn in range(turns + 1):  # the first is a warm-up
            first = turn % len(columns)
            for column in columns[first:] + columns[:first]:
                os.sync()
                time.sleep(REST_S)
                with timed(rates := {}, f"create {label} files/s", count):
                    create(trees[column][0], turn, count, content)
                if turn:
                    table.add(column, rates)
                print(f"{column}: {', '.join(f'{r} {v:.0f}' for r, v in rates.items())}", file=sys.stderr)
        expected = [event for turn in range(turns + 1) for event in expected_events(turn, count, content)]
        for output in outputs:
            check_output(output, expected)


def delays(bench: Bench, cluster: Cluster, label: str, count: int, pause_s: float) -> Rates:
    def arrivals(pipe: IO[bytes]) -> list[tuple[bytes, float]]:
        return [(pipe.readline(), time.time()) for _ in expected_events(0, count, CONTENTS["4K"])]

    outputs = [*[subprocess.DEVNULL] * (bench.options.watchers - 1), subprocess.PIPE]
    here, there = new_tree(cluster)
    with ThreadPoolExecutor(1) as pool, watching([*PFS_WATCH, there], outputs) as watchers:
        reading = pool.submit(arrivals, watchers[-1].stdout)
        create(here, 0, count, CONTENTS["4K"], pause_s)
        late_ms = [(at - json.loads(line)["time"]) * 1000 for line, at in reading.result(timeout=60)]
    return {
        f"delay, {label}: median, ms": statistics.median(late_ms),
        f"delay, {label}: 99th percentile, ms": statistics.quantiles(late_ms, n=100, method="inclusive")[-1],
        f"delay, {label}: longest, ms": max(late_ms),
    }


def run(bench: Bench) -> Table:
    table, options = Table(COMMANDS, (NO_LOG,), (PROGRAMS, LOG)), bench.options
    with contextlib.ExitStack() as stack:
        settings = {NO_LOG: {"change_log_size": 0}, LOG: {}, COMMANDS: {}, PROGRAMS: {}}
        clusters = {column: stack.enter_context(bench.cluster(settings=s)) for column, s in settings.items()}
        for cluster in [*clusters.values()] * 2:
            cluster.mount()
        for label in CONTENTS:
            race(bench, clusters, label, table)
        for label, count, pause_s in (
            ("a file now and then", QUIET_FILES, QUIET_PAUSE_S),
            ("full rate", options.watch_files * options.runs, 0),
        ):
            table.add(COMMANDS, delays(bench, clusters[COMMANDS], label, count, pause_s))
    return table
