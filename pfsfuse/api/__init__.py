"""The Python API: paths, descriptors and permissions over the client's core. `pfsfuse` exports its names."""

from pfsfuse.api.asynchronous import AsyncClient, connect_async
from pfsfuse.api.blocking import Client, Watch, connect
from pfsfuse.api.calls.watch import AsyncWatch
from pfsfuse.api.results import Event, Quota, ReadResult, Recipe, Schedule, Snapshot, Stat, WriteResult

__all__ = [
    "AsyncClient",
    "AsyncWatch",
    "Client",
    "Event",
    "Quota",
    "ReadResult",
    "Recipe",
    "Schedule",
    "Snapshot",
    "Stat",
    "Watch",
    "WriteResult",
    "connect",
    "connect_async",
]
