"""`pfs top`"""

import contextlib
import itertools
import json
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import click
import msgspec
import trio

from pfsfuse.client.admin import administer
from pfsfuse.config import Config, load_config
from pfsfuse.monitoring import text
from pfsfuse.monitoring.overview import Activity, Meter, Overview, Rates, overview
from pfsfuse.protocol.messages.status import GetStatus
from pfsfuse.rpc.channel import Channel

PATIENCE_S = 3.0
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
    """Watch the traffic of each server and client. Ctrl-C ends it."""
    config = load_config(path)
    with _screen(redraw=sys.stdout.isatty() and not count and not as_json) as show:
        administer(config, lambda channel: _watch(config, channel, interval_s, count, as_json, show))


@contextlib.contextmanager
def _screen(redraw: bool) -> Iterator[Callable[[str], None]]:
    if not redraw:
        yield click.echo
        return
    from rich.live import Live
    from rich.text import Text

    with Live(screen=True, auto_refresh=False) as live:
        yield lambda report: live.update(Text(report, no_wrap=True, overflow="ellipsis"), refresh=True)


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
        with trio.move_on_after(PATIENCE_S), contextlib.suppress(OSError):
            status = await channel.call(GetStatus())
        if status is None:
            trouble = channel.describe_unreachable()
            show(json.dumps({"health": "down", "problems": [trouble]}) if as_json else f"{trouble}\n")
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
    title = "; ".join(
        [f"{time.strftime('%H:%M:%S')}  {cluster.cluster}: {cluster.health}", *cluster.problems]
    )
    tables = text.table(SERVER_HEAD, servers, (0, 1)), text.table(CLIENT_HEAD, clients, (7,))
    return "\n\n".join((text.printable(title), *tables)) + "\n"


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
