"""The cluster's state in the form that commands and the status page show, and its change over time."""

from collections.abc import Mapping

from msgspec import Struct

from pfsfuse.client.counters import Counters
from pfsfuse.config import Config
from pfsfuse.monitoring.problems import find_problems
from pfsfuse.protocol.messages.status import ClientStatus, ServerStatus, Status

Rates = dict[str, float]  # a second, by counter


class MetadataServerView(Struct):
    name: str
    address: str
    active: bool


class FileServerView(Struct):
    """The figures are the last that it reported, or None if it never has."""

    name: str
    address: str
    up: bool
    state: str
    capacity_bytes: int | None = None
    used_bytes: int | None = None
    free_bytes: int | None = None
    counters: dict[str, int] = {}


class ClientView(Struct):
    id: int
    name: str
    connected: bool
    inodes: int
    silent_s: float
    counters: dict[str, int]


class Overview(Struct):
    cluster: str
    health: str
    problems: list[str]
    next_steps: list[str]  # one for each problem
    uptime_s: float
    inodes: int
    under_replicated_files: int
    damaged_files: int
    garbage_objects: int
    backup_age_s: float | None
    rebalancing: bool
    capacity_bytes: int
    used_bytes: int
    free_bytes: int
    metadata_servers: list[MetadataServerView]
    file_servers: list[FileServerView]
    clients: list[ClientView]
    counters: dict[str, int]


def overview(config: Config, status: Status) -> Overview:
    problems = find_problems(status)
    known = [server.health for server in status.file_servers if server.health]
    return Overview(
        cluster=config.cluster,
        health="degraded" if problems else "healthy",
        problems=[problem.text for problem in problems],
        next_steps=[problem.next_step for problem in problems],
        uptime_s=round(status.uptime_s, 3),
        inodes=status.inodes,
        under_replicated_files=status.under_replicated_files,
        damaged_files=status.damaged_files,
        garbage_objects=status.garbage_objects,
        backup_age_s=None if status.backup_age_s is None else round(status.backup_age_s, 3),
        rebalancing=status.rebalancing,
        capacity_bytes=sum(health.capacity_bytes for health in known),
        used_bytes=sum(health.used_bytes for health in known),
        free_bytes=sum(health.free_bytes for health in known),
        metadata_servers=[
            MetadataServerView(server.name, str(server.address), server.name == status.server)
            for server in config.metadata_servers
        ],
        file_servers=[_file_server(server) for server in status.file_servers],
        clients=[_client(client, status.uptime_s) for client in status.clients],
        counters=status.counters,
    )


def _file_server(server: ServerStatus) -> FileServerView:
    health = server.health
    state = server.state if server.up else "down"
    if server.up and health:
        state = "failed" if health.failure else "rebuilding" if health.rebuilding else state
    if health is None:
        return FileServerView(server.name, server.address, server.up, state)
    space = health.capacity_bytes, health.used_bytes, health.free_bytes
    return FileServerView(server.name, server.address, server.up, state, *space, _traffic(server))


def _traffic(server: ServerStatus) -> dict[str, int]:
    return {key: getattr(server.health, key, 0) for key in ("read_bytes", "written_bytes", "requests")}


def _client(client: ClientStatus, uptime_s: float) -> ClientView:
    silent_s = round(max(0.0, uptime_s - client.heard_at_s), 3)
    counters = Counters().as_dict() | client.counters
    return ClientView(client.client, client.name, client.connected, client.inodes, silent_s, counters)


class Activity(Struct):
    """Rates by server and by client. One that has reported only once has no rate yet, and is left out."""

    file_servers: dict[str, Rates]
    clients: dict[int, Rates]


class Meter:
    """Turns successive states into rates.

    Clients report at their own pace, so a client's rate is taken between two of its reports, not two polls.
    """

    def __init__(self) -> None:
        self._servers: dict[str, _Series] = {}
        self._clients: dict[int, _Series] = {}

    def activity(self, status: Status) -> Activity:
        self._servers = {
            server.name: self._servers.get(server.name, _Series()).add(status.uptime_s, _traffic(server))
            for server in status.file_servers
            if server.up and server.health
        }
        self._clients = {
            client.client: self._clients.get(client.client, _Series()).add(
                client.heard_at_s, {key: client.counters.get(key, 0) for key in Counters().as_dict()}
            )
            for client in status.clients
            if client.connected and client.counters
        }
        return Activity(
            {name: series.rates for name, series in self._servers.items() if series.rates},
            {client: series.rates for client, series in self._clients.items() if series.rates},
        )


class _Series:
    def __init__(self) -> None:
        self.rates: Rates = {}
        self._at_s = 0.0
        self._counters: Mapping[str, int] = {}

    def add(self, at_s: float, counters: Mapping[str, int]) -> "_Series":
        if at_s != self._at_s:
            growth = {key: counters[key] - before for key, before in self._counters.items()}
            restarted = at_s < self._at_s or min(growth.values(), default=0) < 0
            self.rates = {} if restarted else {key: n / (at_s - self._at_s) for key, n in growth.items()}
            self._at_s, self._counters = at_s, counters
        return self
