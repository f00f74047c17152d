"""`pfs up`: a cluster on this machine."""

import contextlib
import dataclasses
from collections.abc import Sequence
from pathlib import Path

import click

from pfsfuse.cli._options import settings_option
from pfsfuse.cli.cluster import _local
from pfsfuse.config import Config, ServerConfig, keys, load_config
from pfsfuse.config.model import server_named
from pfsfuse.config.reader import parse_config
from pfsfuse.config.text import read_text
from pfsfuse.config.writer import new_config, save_config, with_settings
from pfsfuse.errors import UserError

DEFAULT_SERVERS = 3


@click.command()
@click.argument(
    "directory", metavar="DIR", type=click.Path(file_okay=False, resolve_path=True, path_type=Path)
)
@click.option(
    "--servers",
    type=click.IntRange(1, 256),
    metavar="N",
    help=f"File servers in a new cluster.  [default: {DEFAULT_SERVERS}]",
)
@click.option(
    "--metadata-servers",
    type=click.IntRange(1, 16),
    metavar="N",
    help="Metadata servers in a new cluster; several need PostgreSQL.  [default: 1]",
)
@settings_option
@click.option(
    "--replace",
    multiple=True,
    metavar="NAME",
    help="Start a file server whose store is lost or damaged, empty.",
)
@click.option(
    "--only", multiple=True, metavar="NAME", help="Start this server, and leave the others as they are."
)
def up(
    directory: Path,
    servers: int | None,
    metadata_servers: int | None,
    settings: Sequence[str],
    replace: Sequence[str],
    only: Sequence[str],
) -> None:
    """Start a cluster in DIR, in the background.

    Returns when it serves. Run again, it starts only the servers that are down; a --set that
    changes a key of the whole cluster restarts them all.
    """
    if settings and only:
        raise UserError("--set may restart every server, so it does not go with --only")
    path = directory / _local.CONFIG_NAME
    # Checked before the lock makes the directory, so that a mistake leaves nothing behind.
    first = (
        None
        if path.exists()
        else _first_text(path, metadata_servers or 1, servers or DEFAULT_SERVERS, settings)
    )
    with _local.locked(directory):
        if first is not None and not path.exists():
            save_config(path, first)
        config = load_config(path)
        for option, count, kind, listed in (
            ("--servers", servers, "file", config.file_servers),
            ("--metadata-servers", metadata_servers, "metadata", config.metadata_servers),
        ):
            if count not in (None, len(listed)):
                raise UserError(
                    f"{path} lists {len(listed)} {kind} servers; {option} only sizes a new cluster"
                )
        for name in replace:
            server_named(name, config.file_servers, "file server")
        for name in only:
            server_named(name, config.metadata_servers + config.file_servers, "server")
        started = _change(config, settings, replace) if settings else _start(config, replace, only)
    click.echo(f"Started {', '.join(started)}." if started else "Already running.")
    click.echo(f"Configuration: {path}")


def _start(config: Config, replace: Sequence[str], only: Sequence[str] = ()) -> list[str]:
    try:
        return _local.start_missing(config, replace, only)
    except _local.NotStarted as failure:
        if failure.started:
            click.echo(f"Started {', '.join(failure.started)}.")
        raise


def _first_text(path: Path, metadata_count: int, count: int, settings: Sequence[str]) -> str:
    if any(path.parent.glob("run/*.formatted")):
        raise UserError(f"{path} is missing, but a cluster has run here: restore it, or use a new directory")
    names = ["metadata", *(f"metadata-{number}" for number in range(1, metadata_count))]
    names += [f"fileserver-{number}" for number in range(count)]
    addresses = _local.free_addresses(len(names))
    servers = [
        ServerConfig(name, address, Path(name)) for name, address in zip(names, addresses, strict=True)
    ]
    text = with_settings(new_config(servers[:metadata_count], servers[metadata_count:]), settings)
    parse_config(text, path)
    return text


def _change(old: Config, settings: Sequence[str], replace: Sequence[str]) -> list[str]:
    """Start with new settings. If a server refuses them, go back to the old file and what ran on it."""
    old_text = read_text(old.path)
    new = save_config(old.path, with_settings(old_text, settings))
    client_fields = {key.field: getattr(old, key.field) for key in keys.CLIENT.values()}
    if dataclasses.replace(new, **client_fields) == old:
        return _start(new, replace)
    were_running = _local.stop_all(old.path.parent)
    try:
        return _local.start_missing(new, replace)
    except BaseException:
        save_config(old.path, old_text)
        _local.stop_all(old.path.parent)
        if were_running:
            with contextlib.suppress(UserError):  # the first refusal is the one to report
                _local.start_missing(old)
        raise
