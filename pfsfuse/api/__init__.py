"""The Python API: paths, descriptors and permissions over the client's core. `pfsfuse` exports its names."""

from pfsfuse.api.asynchronous import AsyncClient, connect_async
from pfsfuse.api.blocking import Client, connect
from pfsfuse.api.results import ReadResult, Recipe, Stat, WriteResult

__all__ = ["AsyncClient", "Client", "ReadResult", "Recipe", "Stat", "WriteResult", "connect", "connect_async"]
