"""Following long work on the metadata server: its progress bar, its findings and its verdict."""

import sys
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import click

from pfsfuse.client.admin import administer
from pfsfuse.config import Config
from pfsfuse.monitoring.text import printable
from pfsfuse.protocol.messages.base import Done, Request
from pfsfuse.protocol.messages.maintenance import GetProgress, Progress, Verdict
from pfsfuse.rpc.channel import Channel

_PREFIXES = {Verdict.PROBLEM: "", Verdict.REPAIRED: "repaired: ", Verdict.HARMLESS: "note: "}


def follow(config: Config, start: Request[Done], take: Callable[[Progress], object]) -> Progress:
    """Returns the last report."""

    async def work(channel: Channel) -> Progress:
        await channel.call(start)
        while True:
            progress = await channel.call(GetProgress())
            take(progress)
            if progress.finished:
                return progress

    return administer(config, work)


def check(config: Config, start: Request[Done], activity: str, scope: Callable[[Progress], str]) -> int:
    """Print the findings and a summary. Returns the exit status."""
    verdicts: Counter[Verdict] = Counter()
    with _progress_bar(activity) as show:

        def take(progress: Progress) -> None:
            show(progress)
            for finding in progress.findings:
                verdicts[finding.verdict] += 1
                print(_PREFIXES[finding.verdict] + printable(finding.text), flush=True)

        last = follow(config, start, take)
    problems, repaired = verdicts[Verdict.PROBLEM], verdicts[Verdict.REPAIRED]
    outcome = f"{problems} problem{'s' * (problems > 1)}" if problems else "clean"
    click.echo(f"{scope(last)}: {f'{repaired} repaired, ' if repaired else ''}{outcome}.")
    return int(problems > 0)


@contextmanager
def _progress_bar(activity: str) -> Iterator[Callable[[Progress], None]]:
    if not sys.stderr.isatty():
        yield lambda progress: None
        return
    from rich import console, progress  # slow to load, and of no use to a script

    columns = activity, progress.BarColumn(), progress.DownloadColumn(True), progress.TimeRemainingColumn()
    terminal = console.Console(stderr=True, soft_wrap=True)
    with progress.Progress(*columns, console=terminal, redirect_stdout=sys.stdout.isatty()) as bar:
        task = bar.add_task(activity, total=None)
        yield lambda now: bar.update(task, completed=now.done_bytes, total=now.total_bytes or None)
