"""`pfs status --server NAME`: the files and versions that one file server holds."""

import json
import os
from functools import partial

import click

from pfsfuse.client.admin import administer
from pfsfuse.config import Config
from pfsfuse.monitoring.text import table
from pfsfuse.protocol.messages.membership import HeldColumn, HeldFile, HeldName, Holdings, ListHoldings
from pfsfuse.rpc.channel import Channel

HEADINGS = "SIZE", "VERSION", "COLUMN", "BLOCKS", "LAST WRITE", "REPLICAS", "PATH"


def print_holdings(config: Config, name: str, as_json: bool) -> None:
    files = _by_path(administer(config, partial(_fetch, name)))
    if as_json:
        click.echo(json.dumps({"server": name, "files": [_as_json(*file) for file in files]}, indent=2))
        return
    if not files:
        click.echo(f"{name} holds no file's data.")
        return
    rows = [_row(path, file, held) for path, file in files for held in file.columns]
    click.echo(table(HEADINGS, rows, text_columns={5, 6}))


async def _fetch(name: str, channel: Channel) -> list[HeldName]:
    names: list[HeldName] = []
    page = Holdings([], ListHoldings(name).after)
    while page.resume_after:
        page = await channel.call(ListHoldings(name, page.resume_after))
        names += page.names
    return names


def _by_path(names: list[HeldName]) -> list[tuple[str, HeldFile]]:
    directories = {entry.ino: entry for entry in names if entry.file is None}

    def path_of(entry: HeldName) -> str:
        parts = {entry.ino: entry.name}  # by inode, since renames between pages can make a circle
        while entry.parent in directories and entry.parent not in parts:
            entry = directories[entry.parent]
            parts[entry.ino] = entry.name
        return os.fsdecode(b"/" + b"/".join(reversed(parts.values())))

    return sorted(((path_of(entry), entry.file) for entry in names if entry.file), key=lambda pair: pair[0])


def _row(path: str, file: HeldFile, held: HeldColumn) -> tuple[object, ...]:
    blocks = "?" if held.blocks is None else held.blocks
    newest = ".".join(map(str, held.newest)) if held.newest else "-"
    state = "lagging" if file.under_replicated else "current"
    return file.size, file.version, held.column, blocks, newest, state, path


def _as_json(path: str, file: HeldFile) -> dict[str, object]:
    columns = [
        {"column": held.column, "object": held.object, "blocks": held.blocks, "last_write": held.newest}
        for held in file.columns
    ]
    return {
        "path": path,
        "inode": file.ino,
        "size": file.size,
        "version": file.version,
        "under_replicated": file.under_replicated,
        "shares": columns,
    }
