"""`pfs server`: change which file servers a running cluster has."""

import dataclasses
import itertools
import shlex
from functools import partial
from pathlib import Path

import click
import trio
from rich.console import Console
from rich.progress import BarColumn, DownloadColumn, Progress, TextColumn, TimeRemainingColumn

from pfsfuse.cli._values import parsed_by
from pfsfuse.cli.cluster import _local
from pfsfuse.client.admin import administer
from pfsfuse.config import Address, Config, ServerConfig, load_config
from pfsfuse.config.model import server_named
from pfsfuse.config.reader import parse_config
from pfsfuse.config.text import read_text
from pfsfuse.config.values import parse_address, parse_size
from pfsfuse.config.writer import save_config, with_file_server, without_file_server
from pfsfuse.errors import UserError
from pfsfuse.protocol.messages.base import ReplyT, Request
from pfsfuse.protocol.messages.membership import AddServer, GetDrainProgress, SetDraining
from pfsfuse.protocol.messages.metadata import FileServer
from pfsfuse.protocol.messages.status import GetStatus
from pfsfuse.rpc.channel import Channel

POLL_S = 0.1


_config_argument = click.argument("path", metavar="CONFIG", type=click.Path(path_type=Path))
_address_option = click.option(
    "--address", type=parsed_by(parse_address), metavar="HOST:PORT", help="Where the server listens."
)
_directory_option = click.option(
    "--directory",
    type=click.Path(path_type=Path),
    help="Where it keeps data; relative to CONFIG's directory.",
)


@click.group()
def server() -> None:
    """Add, drain or replace a file server while the cluster is in use."""


@server.command()
@_config_argument
@click.argument("name", required=False)
@_address_option
@_directory_option
@click.option("--capacity", type=parsed_by(parse_size), metavar="SIZE", help="The most data that it takes.")
def add(
    path: Path, name: str | None, address: Address | None, directory: Path | None, capacity: int | None
) -> None:
    """Add a file server. New files use it; `pfs rebalance` moves old ones to it.

    In a cluster from `pfs up` this also starts the server, and NAME and --address may be left out.
    """
    with _local.editing(path) as (config, is_local):
        if not (is_local or (name and address)):
            raise UserError("give the new server a NAME and an --address")
        members = {member.name for member in _ask(config, GetStatus()).file_servers}
        listed = {entry.name: entry for entry in config.file_servers}
        if name in members and name in listed:
            raise UserError(f"{name} is a member already")
        name = name or _unused_name(config, members)
        old_text = text = read_text(config.path)
        if name not in listed:
            address = address or _local.free_addresses(1, config)[0]
            text = with_file_server(text, ServerConfig(name, address, directory or Path(name), capacity))
        elif address or directory or capacity:
            raise UserError(
                f"{config.path} describes {name} already; leave out the options, or edit it there"
            )
        config = save_config(config.path, text)
        try:
            if is_local:
                _local.start_new(config, name)
            _announce(config, name)
        except BaseException:
            if is_local:
                _local.retire(config, name)
            save_config(config.path, old_text)
            raise
    click.echo(f"Added {name}.")
    if not is_local:
        _explain_start(config, name, "--format")


@server.command()
@_config_argument
@click.argument("name")
@click.option("--cancel", is_flag=True, help="Stop draining. The server keeps what has not moved yet.")
def drain(path: Path, name: str, cancel: bool) -> None:
    """Move a file server's data to the others, then remove it.

    The cluster does the work, and goes on if this command is interrupted. Run it again to finish.
    """
    config = load_config(path)
    if cancel:
        _ask(config, SetDraining(name, draining=False))
        click.echo(f"{name} takes new files again.")
        return
    try:
        parse_config(_without(config, name), config.path)
    except UserError as error:
        raise UserError(f"{name} cannot leave: {error}") from None
    administer(config, partial(_follow_drain, name))
    with _local.editing(path) as (config, is_local):
        save_config(config.path, _without(config, name))
        if is_local:
            _local.retire(config, name)
    click.echo(f"Drained and removed {name}.")
    if not is_local:
        click.echo(f"Stop it on its node, and copy {config.path} to the others.")


@server.command()
@_config_argument
@click.argument("name")
@_address_option
@_directory_option
def replace(path: Path, name: str, address: Address | None, directory: Path | None) -> None:
    """Put an empty server in the place of one whose disk is gone. The other replicas refill it.

    The options move it to another node or disk.
    """
    with _local.editing(path) as (config, is_local):
        old = server_named(name, config.file_servers, "file server")
        new = dataclasses.replace(old, address=address or old.address, directory=directory or old.directory)
        states = {member.name: member.up for member in _ask(config, GetStatus()).file_servers}
        if states.get(name) and (not is_local or _local.holds_store(old.directory)):
            raise UserError(f"{name} is serving; stop it first, or move its data off with `pfs server drain`")
        if is_local and _local.holds_store(config.path.parent / new.directory):
            raise UserError(
                f"{new.directory} still holds a server's data; empty it, or start it with `pfs up`"
            )
        if new != old:
            config = save_config(config.path, with_file_server(_without(config, name), new))
        if is_local:
            _local.retire(config, name)
            _local.start_missing(config, replace=[name], only=[name])
        _announce(config, name)
    if is_local:
        click.echo(f"Started {name} empty. `pfs status` shows it as rebuilding until it is refilled.")
    else:
        _explain_start(config, name, "--replace")


def _ask(config: Config, request: Request[ReplyT]) -> ReplyT:
    return administer(config, lambda channel: channel.call(request))


def _announce(config: Config, name: str) -> None:
    address = server_named(name, config.file_servers, "file server").address
    _ask(config, AddServer(FileServer(name, address.host, address.port)))


def _explain_start(config: Config, name: str, flag: str) -> None:
    command = shlex.join(["pfs", "serve", "fileserver", str(config.path), name, flag])
    click.echo(f"Copy {config.path} to every node, and on the server's own run: {command}")


def _unused_name(config: Config, members: set[str]) -> str:
    """Not that of a drained server either, whose directory may still be there."""
    taken = members | {entry.name for entry in config.metadata_servers + config.file_servers}
    names = (f"fileserver-{number}" for number in itertools.count())
    return next(name for name in names if name not in taken and not (config.path.parent / name).exists())


def _without(config: Config, name: str) -> str:
    text = read_text(config.path)
    return without_file_server(text, name) if any(s.name == name for s in config.file_servers) else text


async def _follow_drain(name: str, channel: Channel) -> None:
    await channel.call(SetDraining(name, draining=True))
    console, shown = Console(stderr=True), ""
    files_left = TextColumn("{task.fields[files]} files left")
    columns = TextColumn("Draining"), BarColumn(), DownloadColumn(True), files_left, TimeRemainingColumn()
    with Progress(*columns, console=console, disable=not console.is_terminal) as bar:
        task = bar.add_task("", total=None, files="?")
        while not (now := await channel.call(GetDrainProgress(name))).finished:
            total = now.moved_bytes + now.left_bytes
            bar.update(task, completed=now.moved_bytes, total=total, files=now.left_files)
            if now.error and now.error != shown:
                console.print(f"Waiting: {now.error}", markup=False, emoji=False, soft_wrap=True)
            shown = now.error
            await trio.sleep(POLL_S)
        bar.update(task, completed=bar.tasks[0].total or 0, files=0)
