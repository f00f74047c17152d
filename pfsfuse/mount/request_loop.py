"""How pyfuse3's workers wait for the next request.

pyfuse3 takes a lock and a turn of the scheduler for each request, which costs more than most requests
do. It lets another event loop stand in for trio, and that hook is used here: a worker that has just
finished asks the device directly, and keeps asking for a moment, since a program's next call tends to
follow at once and waking up is slow.
"""

import contextlib
import time
from collections.abc import Callable
from types import SimpleNamespace

import pyfuse3
import trio

from pfsfuse.mount import device

POLL_US = 200
LONGEST_RUN_S = 0.001  # without letting timers and sockets have their turn
IDLE_WORKERS = 4
MOST_WORKERS = 16_384  # above what the kernel sends at once, so the request that frees the others is read


class RequestLoop:
    def __init__(
        self, on_diverted: Callable[[device.Diverted], None], quiet_socket: Callable[[], int | None]
    ) -> None:
        """`quiet_socket` gives the descriptor to watch while polling, or None if replies are expected."""
        self._on_diverted, self._quiet_socket = on_diverted, quiet_socket
        self._followers = trio.lowlevel.ParkingLot()
        self._has_leader = False
        self._yield_at = 0.0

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
            open_nursery=trio.open_nursery,
            ClosedResourceError=trio.ClosedResourceError,
        )
        setattr(pyfuse3, "trio", stand_in)  # noqa: B010 (not in its type stubs)
        await pyfuse3.main(min_tasks=IDLE_WORKERS, max_tasks=MOST_WORKERS)

    async def _next_request(self, descriptor: int) -> None:
        if device.state.diverted:
            self._on_diverted(device.take_diverted())
        if time.monotonic() > self._yield_at or trio.lowlevel.current_statistics().tasks_runnable:
            await self._yield()
        socket = self._quiet_socket()
        ready = device.poll(-1, 0) if socket is None else device.poll(socket, POLL_US)
        if ready == device.DEVICE_READY | device.OTHER_READY:
            self._yield_at = 0
        elif not ready & device.DEVICE_READY:
            await self._sleep(descriptor)
        if not self._has_leader:
            self._followers.unpark()  # to watch the device, should this worker's request have to wait

    async def _yield(self) -> None:
        await trio.lowlevel.cancel_shielded_checkpoint()
        self._yield_at = time.monotonic() + LONGEST_RUN_S

    async def _sleep(self, descriptor: int) -> None:
        while self._has_leader:
            await self._followers.park()
        self._has_leader = True
        try:
            await trio.lowlevel.wait_readable(descriptor)
        finally:
            self._has_leader = False
        self._yield_at = time.monotonic() + LONGEST_RUN_S
