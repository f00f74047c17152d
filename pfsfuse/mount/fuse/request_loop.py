"""How pyfuse3's workers wait for the next request.

pyfuse3 takes a lock and a turn of the scheduler for each request, which costs more than most requests
do. It lets another event loop stand in for trio, and that hook is used here: a worker that has just
finished asks the device directly, and keeps asking for a moment, since a program's next call tends to
follow at once and waking up is slow.
"""

import contextlib
from collections.abc import AsyncIterator, Callable
from select import EPOLLIN
from types import SimpleNamespace
from typing import Any

import pyfuse3
import trio

from pfsfuse.mount.fuse import device, requests
from pfsfuse.rpc.poller import REQUEST_SPIN_S, poller

IDLE_WORKERS = 4
MAX_WORKERS = 16_384  # above what the kernel sends at once, so the request that frees the others is read


@contextlib.asynccontextmanager
async def _open_crew() -> AsyncIterator[SimpleNamespace]:
    """The nursery in which pyfuse3 starts its workers."""
    async with trio.open_nursery() as nursery:

        def start_soon(*work: Any, name: str) -> None:
            nursery.start_soon(requests.run_worker, *work, name=name)

        yield SimpleNamespace(start_soon=start_soon)


class RequestLoop:
    def __init__(self, on_raw_request: Callable[[device.RawRequest], None]) -> None:
        self._on_raw_request = on_raw_request
        self._poller = poller()
        self._idle = trio.lowlevel.ParkingLot()
        self._is_attended = False  # a worker is about to read the device
        self._is_ready = self._has_ended = False

    async def run(self) -> None:
        """Until the file system is unmounted."""
        lowlevel = SimpleNamespace(
            wait_readable=self._next_request,
            current_task=trio.lowlevel.current_task,
            current_trio_token=trio.lowlevel.current_trio_token,
        )
        stand_in = SimpleNamespace(
            lowlevel=lowlevel,
            Lock=contextlib.nullcontext,
            open_nursery=_open_crew,
            ClosedResourceError=trio.ClosedResourceError,
        )
        setattr(pyfuse3, "trio", stand_in)  # noqa: B010 (not in its type stubs)
        self._poller.watch(device.state.device, EPOLLIN, self._on_ready)
        self._poller.allow_blocking()
        try:
            await pyfuse3.main(min_tasks=IDLE_WORKERS, max_tasks=MAX_WORKERS)
        finally:
            self._poller.unwatch(device.state.device)

    async def _next_request(self, descriptor: int) -> None:
        if device.state.diverted:
            self._on_raw_request(device.take_raw_request())
        if not self._is_attended:
            self._is_attended, self._is_ready = True, False
            ready = await self._poller.busy_poll(self._has_request, REQUEST_SPIN_S)
            self._is_attended = False
            if ready:
                return
        if not self._has_ended:
            await self._idle.park()
            self._is_attended = False

    def _has_request(self) -> bool:
        return self._is_ready

    def _on_ready(self, events: int) -> None:
        self._is_ready = True
        if events != EPOLLIN:  # unmounted
            self._has_ended = True
            self._poller.unwatch(device.state.device)
            self._idle.unpark_all()
        elif not self._is_attended:
            self._is_attended = bool(self._idle.unpark())
