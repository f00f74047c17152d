"""The API for trio programs."""

import contextlib
import os
from collections.abc import AsyncIterator, Awaitable
from contextlib import AbstractAsyncContextManager

from pfsfuse.api.calls.files import FileCalls
from pfsfuse.api.calls.names import NameCalls
from pfsfuse.api.calls.trees import TreeCalls
from pfsfuse.api.calls.watch import WatchCalls
from pfsfuse.api.calls.xattrs import XattrCalls
from pfsfuse.client.core import open_core
from pfsfuse.client.open_close import open_files
from pfsfuse.config import Config, load_config


class AsyncClient(NameCalls, XattrCalls, TreeCalls, WatchCalls, FileCalls):
    """One client of a cluster, with a cache and tokens of its own. Any number of tasks may share it."""

    async def counters(self) -> dict[str, int]:
        """What this client has done since it connected, and how its cache is filled."""
        async with self._call(None):
            return self._core.metrics()

    async def _finish(self) -> None:
        """Close the open files, and wait for the changes that were answered early. Raises if any was lost."""
        core, errors = self._core, list[OSError]()
        self._end_watches()

        async def attempt(step: Awaitable[None]) -> None:
            try:
                await step
            except OSError as error:
                errors.append(error)

        try:
            for fd in list(self._descriptors):
                await attempt(self.close(fd))
            for file in list(core.table.writing):
                await attempt(core.committer.finish_close(file))
            await attempt(core.stream.wait(core.stream.last_sequence))
        finally:
            self._is_connected = False
        if errors := errors or list(core.stream.unreported.values()):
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
