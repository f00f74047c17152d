"""A parallel file system whose mounts behave like one local disk. `connect` is the way in from Python."""

from importlib import import_module
from typing import TYPE_CHECKING

from pfsfuse.errors import UserError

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
    "UserError",
    "Watch",
    "WriteResult",
    "connect",
    "connect_async",
]

if TYPE_CHECKING:
    from pfsfuse.api import (
        AsyncClient,
        AsyncWatch,
        Client,
        Event,
        Quota,
        ReadResult,
        Recipe,
        Schedule,
        Snapshot,
        Stat,
        Watch,
        WriteResult,
        connect,
        connect_async,
    )
else:
    # Servers and commands import this package too, and need none of the client.
    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module("pfsfuse.api"), name)

    def __dir__() -> list[str]:
        return [*globals(), *__all__]
