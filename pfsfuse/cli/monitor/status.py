"""`pfs status`"""

import json
import shlex
from pathlib import Path

import click
import msgspec

from pfsfuse.cli.monitor._inventory import print_holdings
from pfsfuse.client.admin import administer
from pfsfuse.config import Config, load_config
from pfsfuse.monitoring import text
from pfsfuse.monitoring.overview import ClientView, FileServerView, Overview, overview
from pfsfuse.protocol.messages.status import GetStatus

HEALTHY, DEGRADED = 0, 1


class _Down(click.ClickException):
    exit_code = 2


@click.command()
@click.argument("path", metavar="CONFIG", type=click.Path(path_type=Path))
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
@click.option("--server", metavar="NAME", help="List what this file server holds instead.")
def status(path: Path, as_json: bool, server: str | None) -> int:
    """Show servers, space, health and clients.

    Exits with 0 if the cluster is healthy, 1 if it is degraded, and 2 if no metadata server answers.
    """
    config = load_config(path)
    if server is not None:
        print_holdings(config, server, as_json)
        return HEALTHY
    try:
        cluster = overview(config, administer(config, lambda channel: channel.call(GetStatus())))
    except* OSError as errors:
        error = errors.exceptions[0]
        reason = str(getattr(error, "strerror", error))
        if as_json:
            click.echo(json.dumps({"cluster": config.cluster, "health": "down", "problems": [reason]}))
        raise _Down(reason) from None
    click.echo(
        json.dumps(msgspec.to_builtins(cluster), indent=2) if as_json else _report(cluster, config, path)
    )
    return DEGRADED if cluster.problems else HEALTHY


def _report(cluster: Overview, config: Config, path: Path) -> str:
    used, free = text.size(cluster.used_bytes), text.size(cluster.free_bytes)
    summary = [
        f"Cluster {cluster.cluster} is {cluster.health}.",
        *(
            line
            for problem, step in zip(cluster.problems, cluster.next_steps, strict=True)
            for line in (f"  {problem}", f"    {step.replace('CONFIG', shlex.quote(str(path)))}")
        ),
        f"{used} used, {free} free, {cluster.inodes:,} inodes.",
        _backups(cluster, config),
        *(["A rebalance is running."] if cluster.rebalancing else []),
    ]
    servers: list[list[object]] = [
        [server.name, server.address, "active" if server.active else "not active", *[""] * 4]
        for server in cluster.metadata_servers
    ]
    servers += map(_file_server, cluster.file_servers)
    clients = [_client(client) for client in cluster.clients]
    client_head = "CLIENT", "STATE", "INODES", "READ", "WRITTEN", "NAME"
    return "\n\n".join(
        (
            "\n".join(map(text.printable, summary)),
            text.table(
                ("SERVER", "ADDRESS", "STATE", "CAPACITY", "USED", "FREE", "FULL"), servers, (0, 1, 2)
            ),
            text.table(client_head, clients, (1, 5)) if clients else "No clients.",
        )
    )


def _backups(cluster: Overview, config: Config) -> str:
    if cluster.backup_age_s is not None:
        return f"The newest automatic backup is {text.duration(cluster.backup_age_s)} old."
    return "No automatic backup yet." if config.backup_every_s else "Automatic backups are off."


def _file_server(server: FileServerView) -> list[object]:
    capacity, free = server.capacity_bytes, server.free_bytes
    full = f"{1 - free / capacity:.0%}" if capacity and free is not None else "-"
    return [
        server.name,
        server.address,
        server.state,
        *map(text.size, (capacity, server.used_bytes, free)),
        full,
    ]


def _client(client: ClientView) -> list[object]:
    state = "connected" if client.connected else f"away {client.silent_s:.0f} s"
    moved = (text.size(client.counters[key]) for key in ("read_bytes", "written_bytes"))
    return [client.id, state, f"{client.inodes:,}", *moved, client.name]
