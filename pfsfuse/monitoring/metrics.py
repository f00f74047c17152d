"""A process's figures and health, offered over HTTP if the configuration asks for that."""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

from pfsfuse.config import Address
from pfsfuse.protocol.messages.data import Health
from pfsfuse.system.files import listen


class Metric(NamedTuple):
    name: str  # after "pfsfuse_". One that ends in "_total" is a counter, and any other a gauge
    meaning: str
    value: float
    labels: Mapping[str, str] = {}


class Reading(NamedTuple):
    metrics: list[Metric]
    problems: list[str]  # none means healthy


class Endpoint:
    """Binds at once, so that a port in use is reported before the process says that it is ready."""

    def __init__(self, address: Address | None) -> None:
        self._socket = address and listen(address.host, address.port, f"cannot offer metrics on {address}")

    async def serve(self, read: Callable[[], Reading]) -> None:
        if self._socket:
            from pfsfuse.monitoring.exporter import export  # its libraries cost nothing until configured

            with self._socket:
                await export(self._socket, read)


def file_server_metrics(prefix: str, name: str, health: Health) -> Iterator[Metric]:
    for metric, meaning, value in (
        ("capacity_bytes", "The most that the file server can store", health.capacity_bytes),
        ("free_bytes", "Room left", health.free_bytes),
        ("used_bytes", "File data stored", health.used_bytes),
        ("rebuilding", "1 until it has recovered from a loss", int(bool(health.rebuilding))),
        (
            "refuses_writes",
            "1 while it is full or its disk has failed",
            int(health.full or bool(health.failure)),
        ),
        ("read_bytes_total", "File data sent", health.read_bytes),
        ("written_bytes_total", "File data received", health.written_bytes),
        ("requests_total", "Requests received", health.requests),
    ):
        yield Metric(f"{prefix}_{metric}", meaning, value, {"server": name})
