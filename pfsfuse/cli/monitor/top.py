"""`pfs top`"""

import contextlib
import itertools
import json
import os
import shutil
import sys
import termios
import time
import tty
from collections.abc import Callable, Collection, Iterator, Sequence
from pathlib import Path

import click
import msgspec
import trio

from pfsfuse.client.admin import administer, cluster_unreachable
from pfsfuse.config import Config, load_config
from pfsfuse.monitoring import text
from pfsfuse.monitoring.overview import Activity, Meter, Overview, Rates, overview
from pfsfuse.protocol.messages.status import GetStatus
from pfsfuse.rpc.channel import Channel

STATUS_TIMEOUT_S = 3.0
MIN_NAME_WIDTH = 12
SERVER_HEAD = "SERVER", "STATE", "READ/s", "WRITE/s", "REQUESTS/s", "FREE"
CLIENT_HEAD = "CLIENT", "READ/s", "WRITE/s", "I/O/s", "META/s", "HITS", "REVOKED/s", "NAME"


@click.command()
@click.argument("path", metavar="CONFIG", type=click.Path(path_type=Path))
@click.option(
    "-d",
    "--interval",
    "interval_s",
    type=click.FloatRange(0.1, 3600),
    default=2.0,
    show_default=True,
    metavar="SECONDS",
    help="Between two looks.",
)
@click.option("-n", "--count", type=click.IntRange(1), metavar="N", help="Stop after N reports.")
@click.option("--json", "as_json", is_flag=True, help="Print a line of JSON for each report.")
def top(path: Path, interval_s: float, count: int | None, as_json: bool) -> None:
    """Watch the traffic of each server and client.

    q or Ctrl-C ends it."""
    config = load_config(path)

    async def watch(channel: Channel) -> None:
        async with trio.open_nursery() as nursery:
            if keyboard is not None:
                nursery.start_soon(_until_quit, keyboard, nursery.cancel_scope)
            await _watch(config, channel, interval_s, count, as_json, show)
            nursery.cancel_scope.cancel()

    with _keyboard() as keyboard, _screen(redraw=sys.stdout.isatty() and not count and not as_json) as show:
        administer(config, watch)


@contextlib.contextmanager
def _keyboard() -> Iterator[int | None]:
    """The terminal, set to pass on each key at once. None in a pipeline or a background job."""
    try:
        is_interactive = sys.stdout.isatty() and os.tcgetpgrp(0) == os.getpgrp()
    except OSError:
        is_interactive = False
    if not is_interactive:
        yield None
        return
    settings = termios.tcgetattr(0)
    try:
        tty.setcbreak(0, termios.TCSANOW)
        yield 0
    finally:
        with contextlib.suppress(termios.error):  # the terminal may have gone
            termios.tcsetattr(0, termios.TCSAFLUSH, settings)


async def _until_quit(keyboard: int, scope: trio.CancelScope) -> None:
    while not scope.cancel_called:
        await trio.lowlevel.wait_readable(keyboard)
        if not (keys := os.read(keyboard, 64)) or b"q" in keys.lower():
            scope.cancel()


@contextlib.contextmanager
def _screen(redraw: bool) -> Iterator[Callable[[str], None]]:
    if not redraw:
        yield click.echo
        return
    from rich.live import Live
    from rich.text import Text

    with Live(screen=True, auto_refresh=False) as live:
        yield lambda report: live.update(Text(report), refresh=True)


async def _watch(
    config: Config,
    channel: Channel,
    interval_s: float,
    count: int | None,
    as_json: bool,
    show: Callable[[str], None],
) -> None:
    meter = Meter()
    meter.activity(await channel.call(GetStatus()))
    for _ in range(count) if count else itertools.count():
        await trio.sleep(interval_s)
        status = None
        with trio.move_on_after(STATUS_TIMEOUT_S), contextlib.suppress(OSError):
            status = await channel.call(GetStatus())
        if status is None:
            problem = cluster_unreachable(config, channel).strerror
            show(json.dumps({"health": "down", "problems": [problem]}) if as_json else f"{problem}\n")
            continue
        cluster, activity = overview(config, status), meter.activity(status)
        if as_json:
            show(json.dumps(msgspec.to_builtins(cluster) | {"rates": msgspec.to_builtins(activity)}))
        else:
            show(_report(cluster, activity))


def _report(cluster: Overview, activity: Activity) -> str:
    servers = []
    for server in cluster.file_servers:
        rates = activity.file_servers.get(server.name)
        cells = [*_traffic(rates), f"{rates['requests']:.0f}"] if rates else ["-"] * 3
        servers.append([server.name, server.state, *cells, text.size(server.free_bytes)])
    busiest_first = sorted(cluster.clients, key=lambda c: _load(activity.clients.get(c.id)), reverse=True)
    clients = [[c.id, *_client_cells(activity.clients.get(c.id)), c.name] for c in busiest_first]
    title = [f"{time.strftime('%H:%M:%S')}  {cluster.cluster}: {cluster.health}"]
    title += (f"  {text.printable(problem)}" for problem in cluster.problems)
    tables = _fitted(SERVER_HEAD, servers, (0, 1), 0), _fitted(CLIENT_HEAD, clients, (7,), 7)
    return "\n\n".join(("\n".join(title), *tables)) + "\n"


def _fitted(
    head: Sequence[str], rows: Sequence[Sequence[object]], text_columns: Collection[int], name_column: int
) -> str:
    """A table as wide as the terminal at most. Long names lose their start, as their ends tell them apart."""
    whole = text.table(head, rows, text_columns)
    excess = max(map(len, whole.splitlines())) - shutil.get_terminal_size().columns
    if excess <= 0 or not rows or not sys.stdout.isatty():
        return whole
    names = [text.printable(str(row[name_column])) for row in rows]
    width = max(MIN_NAME_WIDTH, max(map(len, names)) - excess)
    names = [name if len(name) <= width else "..." + name[3 - width :] for name in names]
    rows = [
        [*row[:name_column], name, *row[name_column + 1 :]] for row, name in zip(rows, names, strict=True)
    ]
    return text.table(head, rows, text_columns)


def _load(rates: Rates | None) -> tuple[float, float]:
    return (rates["read_bytes"] + rates["written_bytes"], rates["metadata_requests"]) if rates else (0, 0)


def _traffic(rates: Rates) -> list[str]:
    return [text.size(rates["read_bytes"]), text.size(rates["written_bytes"])]


def _client_cells(rates: Rates | None) -> list[str]:
    if not rates:
        return ["-"] * 6
    calls = rates["hits"] + rates["misses"]
    hit_rate = f"{rates['hits'] / calls:.0%}" if calls else "-"
    counts = f"{calls:.0f}", f"{rates['metadata_requests']:.0f}"
    return [*_traffic(rates), *counts, hit_rate, f"{rates['revocations']:.1f}"]
