"""`pfs bench`: mixes of reads and writes from several clients, on files that they share."""

import contextlib
import json
import math
import multiprocessing
import random
import secrets
import sys
import threading
import time
from collections.abc import Callable, Iterator, MutableSequence
from concurrent.futures import ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass, field
from multiprocessing.synchronize import Barrier
from pathlib import Path
from typing import Any

import click

from pfsfuse import Client, connect
from pfsfuse.cli._values import parsed_by
from pfsfuse.config import Config, load_config
from pfsfuse.config.model import MIB
from pfsfuse.config.values import format_size, parse_size
from pfsfuse.errors import UserError
from pfsfuse.monitoring.text import table

WRITE_FRACTIONS = {"read-heavy": 0.1, "write-heavy": 0.9, "equal": 0.5}
PERCENTILES = 50, 90, 99, 100
RECORDS_PER_FILE = 64
MAX_RECORD_BYTES = 16 * MIB
CONNECT_S = 120.0
PROGRESS_EVERY_S = 0.2

# In a client's process:
_all_connected: Barrier
_done: MutableSequence[int]  # operations so far, by client, in shared memory


@dataclass(frozen=True, slots=True)
class Workload:
    config: Config
    files: list[str]
    record_bytes: int


@dataclass(slots=True)
class Timings:
    started_at: float
    ended_at: float = 0
    seconds: dict[str, list[float]] = field(default_factory=lambda: {"read": [], "write": []})
    cache_hits: int = 0


@click.command()
@click.argument("path", metavar="CONFIG", type=click.Path(path_type=Path))
@click.option(
    "--mix",
    type=click.Choice(list(WRITE_FRACTIONS)),
    default="equal",
    show_default=True,
    help="90/10, 10/90 or 50/50 reads and writes.",
)
@click.option(
    "--ops", type=click.IntRange(1, 10**7), default=1000, show_default=True, help="Of all clients together."
)
@click.option("--clients", type=click.IntRange(1, 256), default=1, show_default=True, help="A process each.")
@click.option("--files", type=click.IntRange(1, 10**5), default=8, show_default=True, help="That they share.")
@click.option(
    "--size", type=parsed_by(parse_size), metavar="SIZE", help="Of each operation.  [default: a block]"
)
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
def bench(path: Path, mix: str, ops: int, clients: int, files: int, size: int | None, as_json: bool) -> None:
    """Time a mix of reads and writes on a running cluster.

    Each operation opens a file, reads or writes at a random place, and closes it, so a write's time
    includes its quorum. The files lie in a new directory, which is removed afterwards.
    """
    config = load_config(path)
    if size and size > MAX_RECORD_BYTES:
        raise UserError(f"--size is at most {format_size(MAX_RECORD_BYTES)}")
    directory = f"/pfs-bench-{secrets.token_hex(4)}"
    workload = Workload(config, [f"{directory}/{n}" for n in range(files)], size or config.block_bytes)
    kinds = ["write"] * round(ops * WRITE_FRACTIONS[mix])
    kinds += ["read"] * (ops - len(kinds))
    random.Random(0).shuffle(kinds)
    with connect(path) as pfs:
        pfs.mkdir(directory)
    try:
        with connect(path) as pfs:
            _fill(pfs, workload)
        results = _run_clients(workload, [kinds[number::clients] for number in range(clients)])
    finally:
        with connect(path) as pfs:
            for name in pfs.listdir(directory):
                pfs.delete(f"{directory}/{name}")
            pfs.rmdir(directory)
    _report(workload, mix, results, as_json)


@contextlib.contextmanager
def _progress(label: str, total: int) -> Iterator[Callable[[int], None]]:
    """A bar on standard error, if that is a terminal. The function takes how much is done."""
    with click.progressbar(
        length=total, label=label, show_pos=True, width=0, file=sys.stderr, hidden=not sys.stderr.isatty()
    ) as bar:
        yield lambda done: bar.update(done - bar.pos)


def _fill(pfs: Client, workload: Workload) -> None:
    record = random.randbytes(workload.record_bytes)
    with _progress("Filling files", len(workload.files) * RECORDS_PER_FILE) as show:
        for number, name in enumerate(workload.files):
            pfs.create(name)
            fd = pfs.open(name, "r+")
            for written in range(1, RECORDS_PER_FILE + 1):
                pfs.write(fd, record)
                show(number * RECORDS_PER_FILE + written)
            pfs.fsync(fd)
            pfs.close(fd)


def _run_clients(workload: Workload, plans: list[list[str]]) -> list[Timings]:
    context = multiprocessing.get_context("fork")
    barrier, done = context.Barrier(len(plans), timeout=CONNECT_S), context.RawArray("q", len(plans))
    with ProcessPoolExecutor(len(plans), context, _keep_shared, (barrier, done)) as pool:
        futures = [pool.submit(_run_client, workload, number, plan) for number, plan in enumerate(plans)]
        with _progress("Operations   ", sum(map(len, plans))) as show:
            while wait(futures, PROGRESS_EVERY_S).not_done:
                show(sum(done))
            show(sum(done))
        errors = [error for future in futures if (error := future.exception())]
    for error in errors:
        if not isinstance(error, threading.BrokenBarrierError | BrokenProcessPool):
            raise error
    if errors:
        raise UserError("a client's process died, or did not connect in time")
    return [future.result() for future in futures]


def _keep_shared(barrier: Barrier, done: Any) -> None:
    global _all_connected, _done
    _all_connected, _done = barrier, done


def _run_client(workload: Workload, number: int, plan: list[str]) -> Timings:
    """With the smallest cache there is, so that reads reach the replicas."""
    chance, size = random.Random(number), workload.record_bytes
    record = chance.randbytes(size)
    try:
        pfs = connect(workload.config.path, cache_size=2 * workload.config.block_bytes)
    except BaseException:
        _all_connected.abort()
        raise
    with pfs:
        _all_connected.wait()
        timings = Timings(time.monotonic())
        for kind in plan:
            name, offset = chance.choice(workload.files), chance.randrange(RECORDS_PER_FILE) * size
            started_at = time.monotonic()
            fd = pfs.open(name, "r+" if kind == "write" else "r")
            if kind == "write":
                pfs.write(fd, record, offset)
            else:
                timings.cache_hits += pfs.read(fd, size, offset).cache_hit
            pfs.close(fd)
            timings.seconds[kind].append(time.monotonic() - started_at)
            _done[number] += 1
        timings.ended_at = time.monotonic()
    return timings


def _summary(seconds: list[float]) -> dict[str, float | None]:
    ordered = sorted(seconds)
    summary: dict[str, float | None] = {"ops": len(ordered), "total_s": math.fsum(ordered)}
    for percent in PERCENTILES:
        rank = math.ceil(len(ordered) * percent / 100)
        summary["max_ms" if percent == 100 else f"p{percent}_ms"] = 1000 * ordered[rank - 1] if rank else None
    return summary


def _report(workload: Workload, mix: str, results: list[Timings], as_json: bool) -> None:
    config = workload.config
    elapsed_s = max(result.ended_at for result in results) - min(result.started_at for result in results)
    kinds = {kind: _summary([s for r in results for s in r.seconds[kind]]) for kind in ("read", "write")}
    ops = sum(len(seconds) for result in results for seconds in result.seconds.values())
    hits = sum(result.cache_hits for result in results)
    if as_json:
        setting = {
            "mix": mix,
            "clients": len(results),
            "size": workload.record_bytes,
            "replicas": config.replicas,
            "read_quorum": config.read_quorum,
            "write_quorum": config.write_quorum,
        }
        totals = {"ops": ops, "elapsed_s": elapsed_s, "ops_per_s": ops / elapsed_s, "cached_reads": hits}
        click.echo(json.dumps(setting | totals | kinds, indent=2))
        return
    click.echo(
        f"{mix}: {ops} operations of {format_size(workload.record_bytes)} from {len(results)} clients,"
        f" N={config.replicas} R={config.read_quorum} W={config.write_quorum}"
    )
    rows = [
        [kind, count, *("-" if value is None else f"{value:.3f}" for value in times)]
        for kind, (count, *times) in ((kind, summary.values()) for kind, summary in kinds.items())
    ]
    head = ["", *(key.replace("_", " ") for key in kinds["read"])]
    click.echo(table(head, rows, text_columns={0}))
    click.echo(f"{elapsed_s:.3f} s elapsed, {ops / elapsed_s:.0f} operations/s, {hits} reads from the cache")
