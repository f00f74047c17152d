"""Runs an AsyncClient in a thread of its own, which answers revocations while the program is busy."""

import contextlib
import threading
from collections.abc import Awaitable, Callable
from typing import Any, Generic, TypeVar

import trio

from pfsfuse.api.asynchronous import AsyncClient, open_client
from pfsfuse.api.calls.base import disconnected
from pfsfuse.config import Config

T = TypeVar("T")


class Job(Generic[T]):
    """One call, on its way to the thread and back."""

    result: T

    def __init__(self, work: Callable[[AsyncClient], Awaitable[T]]) -> None:
        self.work = work
        self.error: BaseException | None = None
        self.scope = trio.CancelScope()
        self.pending = threading.Lock()
        self.pending.acquire()


class ClientThread:
    """A thread with a trio loop and one connected AsyncClient. Any thread may `call`, and `stop` at the end.

    Each call runs as a task of that loop while its caller blocks, so the client is used from one thread only.
    """

    _token: trio.lowlevel.TrioToken

    def __init__(self, config: Config) -> None:
        """Returns once it is connected."""
        self._serving: tuple[AsyncClient, trio.Nursery] | None = None
        self._error: BaseException | None = None
        self._started, self._stopping = threading.Event(), trio.Event()
        self._thread = threading.Thread(target=self._run, args=(config,), name="pfsfuse", daemon=True)
        self._thread.start()
        self._started.wait()
        if self._error:
            raise self._error

    def call(self, work: Callable[[AsyncClient], Awaitable[T]]) -> T:
        job = Job(work)
        if threading.current_thread() is self._thread:
            # A finalizer that the garbage collector happened to run here. Waiting would never end.
            self._token.run_sync_soon(self._start, job)
            raise BlockingIOError("a finalizer cannot wait for a pfsfuse call; the call goes on without it")
        try:
            self._token.run_sync_soon(self._start, job)
            job.pending.acquire()
        except trio.RunFinishedError:
            raise disconnected() from self._error
        except BaseException:  # such as KeyboardInterrupt
            self._tell(job.scope.cancel)
            raise
        if job.error:
            raise job.error
        return job.result

    def stop(self) -> None:
        """Lets the calls in progress end, closes the open files, and leaves the cluster."""
        self._tell(self._stopping.set)
        if threading.current_thread() is not self._thread:
            self._thread.join()
            error, self._error = self._error, None
            if error:
                raise error

    def _tell(self, action: Callable[[], None]) -> None:
        with contextlib.suppress(trio.RunFinishedError):
            self._token.run_sync_soon(action)

    def _run(self, config: Config) -> None:
        try:
            trio.run(self._serve, config)
        except BaseException as error:
            self._error = error
        finally:
            self._started.set()

    async def _serve(self, config: Config) -> None:
        self._token = trio.lowlevel.current_trio_token()
        async with open_client(config, task_per_call=True) as client, trio.open_nursery() as nursery:
            self._serving = client, nursery
            self._started.set()
            try:
                await self._stopping.wait()
            finally:
                self._serving = None
                client._end_watches()

    def _start(self, job: Job[Any]) -> None:
        if self._serving:
            client, nursery = self._serving
            nursery.start_soon(_perform, job, client, name="call")
        else:
            job.error = disconnected()
            job.pending.release()


async def _perform(job: Job[Any], client: AsyncClient) -> None:
    try:
        with job.scope:
            job.result = await job.work(client)
    except Exception as error:
        job.error = error
    except BaseException:
        job.error = disconnected()
        raise
    finally:
        job.pending.release()
