"""The API for trio programs."""

import contextlib
import os
import re
from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager
from pathlib import Path

from pfsfuse.client.api.file_calls import FileCalls
from pfsfuse.client.api.name_calls import NameCalls
from pfsfuse.client.core import open_core
from pfsfuse.client.permissions import User
from pfsfuse.config import Config, load_config


class AsyncClient(NameCalls, FileCalls):
    """One client of a cluster, with a cache and tokens of its own. Any number of tasks may share it."""

    async def counters(self) -> dict[str, int]:
        """What this client has done since it connected, and how its cache is filled."""
        async with self._call(None):
            return self._core.metrics()

    async def _close_all(self) -> None:
        """Raises if writes to a file that was left open were lost."""
        errors = []
        for fd in list(self._descriptors):
            try:
                await self.close(fd)
            except OSError as error:
                errors.append(error)
        if errors:
            raise errors[0]


def connect_async(
    config: str | os.PathLike[str], **client_keys: object
) -> AbstractAsyncContextManager[AsyncClient]:
    """Like `connect`, for `async with` under trio."""
    return open_client(load_config(config, client_keys))


@contextlib.asynccontextmanager
async def open_client(config: Config) -> AsyncIterator[AsyncClient]:
    async with open_core(config, "python") as core:
        client = AsyncClient(core, User.current(), current_umask())
        try:
            yield client
            await client._close_all()
        finally:
            client._is_connected = False


def current_umask() -> int:
    """`os.umask` can only tell it by changing it, which other threads would notice."""
    with contextlib.suppress(OSError):
        if found := re.search(rb"^Umask:\s*(\d+)", Path("/proc/self/status").read_bytes(), re.MULTILINE):
            return int(found[1], 8)
    return 0o022
