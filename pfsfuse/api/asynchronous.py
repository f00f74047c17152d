"""The API for trio programs."""

import contextlib
import os
from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager

from pfsfuse.api.file_calls import FileCalls
from pfsfuse.api.name_calls import NameCalls
from pfsfuse.client.core import open_core
from pfsfuse.client.open_close import open_files
from pfsfuse.config import Config, load_config


class AsyncClient(NameCalls, FileCalls):
    """One client of a cluster, with a cache and tokens of its own. Any number of tasks may share it."""

    async def counters(self) -> dict[str, int]:
        """What this client has done since it connected, and how its cache is filled."""
        async with self._call(None):
            return self._core.metrics()

    async def _finish(self) -> None:
        """Raises if writes to a file that was left open were lost."""
        errors = []
        try:
            for fd in list(self._descriptors):
                try:
                    await self.close(fd)
                except OSError as error:
                    errors.append(error)
        finally:
            self._is_connected = False
        if errors:
            raise errors[0]


def connect_async(
    config: str | os.PathLike[str], **client_keys: object
) -> AbstractAsyncContextManager[AsyncClient]:
    """Like `connect`, for `async with` under trio."""
    return open_client(load_config(config, client_keys))


@contextlib.asynccontextmanager
async def open_client(config: Config, *, task_per_call: bool = False) -> AsyncIterator[AsyncClient]:
    async with open_core(config, "python") as core, contextlib.AsyncExitStack() as stack:
        is_strict = config.consistency == "strict"
        copies = None if is_strict else await stack.enter_async_context(open_files(core))
        client = AsyncClient(core, copies, task_per_call=task_per_call)
        stack.push_async_callback(client._finish)
        yield client
