"""`pfs init`: a configuration for named hosts."""

import itertools
from collections.abc import Sequence
from pathlib import Path

import click

from pfsfuse.cli._options import settings_option
from pfsfuse.config import Address, ServerConfig
from pfsfuse.config.values import parse_address
from pfsfuse.config.writer import new_config, save_config, with_settings
from pfsfuse.errors import UserError

METADATA_PORT = 7400
FILE_SERVER_PORT = 7410


@click.command()
@click.argument("path", metavar="CONFIG", type=click.Path(dir_okay=False, path_type=Path))
@click.option(
    "--metadata",
    "metadata_hosts",
    multiple=True,
    required=True,
    metavar="HOST[:PORT]",
    help=f"A metadata server; ports start at {METADATA_PORT}. May be repeated, with PostgreSQL.",
)
@click.option(
    "--fileserver",
    "file_hosts",
    multiple=True,
    required=True,
    metavar="HOST[:PORT]",
    help=f"A file server; ports start at {FILE_SERVER_PORT}. May be repeated.",
)
@click.option(
    "--data",
    type=click.Path(path_type=Path),
    default="/var/lib/pfsfuse",
    show_default=True,
    help="Where, on its own host, each server keeps a directory with its name.",
)
@settings_option
def init(
    path: Path, metadata_hosts: Sequence[str], file_hosts: Sequence[str], data: Path, settings: Sequence[str]
) -> None:
    """Write a configuration for several machines.

    It holds a new secret, and only its owner can read it.
    """
    if path.exists():
        raise UserError(f"{path} exists; a new one would lock its cluster's clients out")
    taken: list[Address] = []

    def server(name: str, host: str, first_port: int) -> ServerConfig:
        taken.append(_address(host, first_port, taken))
        return ServerConfig(name, taken[-1], data.absolute() / name)

    metadata = [
        server("metadata" if len(metadata_hosts) == 1 else f"metadata-{number}", host, METADATA_PORT)
        for number, host in enumerate(metadata_hosts)
    ]
    files = [server(f"fileserver-{number}", host, FILE_SERVER_PORT) for number, host in enumerate(file_hosts)]
    text = with_settings(new_config(metadata, files), settings)
    path.parent.mkdir(parents=True, exist_ok=True)
    save_config(path, text)
    click.echo(f"Wrote {path}. Copy it to every node, keeping it private, and start each server:")
    for kind, servers in (("fileserver", files), ("metadata", metadata)):
        for entry in servers:
            click.echo(f"  on {entry.address.host}: pfs serve {kind} {path} {entry.name} --format")


def _address(host: str, first_port: int, taken: Sequence[Address]) -> Address:
    """The port that is given, or else the first that no other server has on this host."""
    try:
        if ":" in host and not host.endswith("]"):
            return parse_address(host)
        candidates = (parse_address(f"{host}:{port}") for port in itertools.count(first_port))
        return next(address for address in candidates if address not in taken)
    except ValueError:
        raise UserError(f"{host!r} is no host; write HOST, HOST:PORT, [IPV6] or [IPV6]:PORT") from None
