"""`pfs serve`: one server in the foreground."""

import os
from pathlib import Path
from typing import NoReturn

import click

from pfsfuse.cli.cluster._process import Kind, server_command
from pfsfuse.config import load_config
from pfsfuse.config.model import server_named
from pfsfuse.errors import UserError

_config_argument = click.argument("path", metavar="CONFIG", type=click.Path(path_type=Path))
_format_option = click.option(
    "--format",
    "first_start",
    is_flag=True,
    help="Initialise an empty directory. Harmless on one that is already this server's.",
)


@click.group()
def serve() -> None:
    """Run one server in the foreground."""


@serve.command()
@_config_argument
@click.argument("name", required=False)
@_format_option
def metadata(path: Path, name: str | None, first_start: bool) -> None:
    """Run a metadata server. NAME is needed if CONFIG lists several."""
    config = load_config(path)
    servers = config.metadata_servers
    if name is None and len(servers) > 1:
        raise UserError(f"name one of the metadata servers: {', '.join(server.name for server in servers)}")
    server = servers[0] if name is None else server_named(name, servers, "metadata server")
    _become("metadata", config.path, server.name, format=first_start)


@serve.command()
@_config_argument
@click.argument("name")
@_format_option
@click.option("--replace", is_flag=True, help="Start empty, in place of a lost or damaged store.")
def fileserver(path: Path, name: str, first_start: bool, replace: bool) -> None:
    """Run the file server NAME."""
    config = load_config(path)
    server = server_named(name, config.file_servers, "file server")
    _become("fileserver", config.path, server.name, format=first_start, replace=replace)


def _become(kind: Kind, config: Path, name: str, **flags: bool) -> NoReturn:
    """Keep the process id, so that signals and systemd's readiness socket need no relay."""
    command = server_command(kind, config, name, [f"--{flag}" for flag, given in flags.items() if given])
    os.execv(command[0], command)
