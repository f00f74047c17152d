"""`pfs rebalance`"""

import json
import sys
from pathlib import Path

import click
import trio
from rich.console import Console
from rich.progress import BarColumn, DownloadColumn, Progress, TextColumn, TimeRemainingColumn

from pfsfuse.client.admin import administer
from pfsfuse.config import load_config
from pfsfuse.errors import UserError
from pfsfuse.monitoring import text
from pfsfuse.protocol.messages.membership import GetRebalanceProgress, RebalanceProgress, SetRebalancing
from pfsfuse.rpc.channel import Channel

POLL_S = 0.1
LINE_EVERY_S = 5.0


@click.command()
@click.argument("path", metavar="CONFIG", type=click.Path(path_type=Path))
@click.option("--cancel", is_flag=True, help="Stop rebalancing. What has moved stays where it is.")
@click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
def rebalance(path: Path, cancel: bool, as_json: bool) -> None:
    """Even out how full the file servers are, while the cluster is in use.

    The cluster does the work, and goes on if this command is interrupted. Run it again to follow it.
    """
    config = load_config(path)
    if cancel:
        administer(config, lambda channel: channel.call(SetRebalancing(False)))
        click.echo(json.dumps({"cancelled": True}) if as_json else "Stopped rebalancing.")
        return
    result = administer(config, _follow)
    if as_json:
        fields = "moved_bytes", "moved_files", "left_bytes", "error"
        click.echo(json.dumps({name: getattr(result, name) for name in fields}, indent=2))
    elif result.moved_files:
        click.echo(f"{_moved(result)}.")
    elif not result.error:
        click.echo("Nothing to move: the file servers are as even as their files allow.")
    if result.error:
        raise UserError(f"the rebalance is incomplete: {result.error}; see `pfs status`, then run it again")


def _moved(progress: RebalanceProgress) -> str:
    files = "1 file" if progress.moved_files == 1 else f"{progress.moved_files:,} files"
    return f"Moved {text.size(progress.moved_bytes)} of {files}"


async def _follow(channel: Channel) -> RebalanceProgress:
    """Draws a bar on a terminal, and elsewhere writes a line now and then."""
    await channel.call(SetRebalancing(True))
    console, line_at = Console(stderr=True), trio.current_time() + LINE_EVERY_S
    columns = TextColumn("Rebalancing"), BarColumn(), DownloadColumn(True), TimeRemainingColumn()
    with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("", total=None)
        while not (now := await channel.call(GetRebalanceProgress())).finished:
            bar.update(task, completed=now.moved_bytes, total=now.moved_bytes + now.left_bytes or None)
            if not console.is_terminal and trio.current_time() >= line_at:
                print(f"{_moved(now)}; up to {text.size(now.left_bytes)} to go", file=sys.stderr)
                line_at += LINE_EVERY_S
            await trio.sleep(POLL_S)
    return now
