"""Serves all of an event loop's sockets, from whichever task happens to be waiting for one of them.

Putting a task to sleep and waking it costs more than most requests do, and a process more again. So
the descriptors stay in one epoll set with a callback each. A task that expects something soon calls
`spin`; at other times a task of the poller's own waits for the set.
"""

import contextlib
import os
import select
import time
from collections.abc import Callable

import trio

REPLY_SPIN_S = float(os.environ.get("RS", 0.001))
REQUEST_SPIN_S = float(os.environ.get("QS", 0.0002))
LONGEST_RUN_S = 0.002  # without letting timers, threads and signals have their turn
COUNT_EVERY_S = 0.05
CROWDED_ABOVE = (os.cpu_count() or 1) + float(os.environ.get("CA", 1.5))


class Poller(trio.abc.Instrument):
    def __init__(self) -> None:
        self.lingers = False  # a server sets it: one request tends to follow another
        self._epoll = select.epoll()
        self._callbacks: dict[int, Callable[[int], None]] = {}
        self._runnable: set[trio.lowlevel.Task] = set()
        self._yield_at = self._count_at = 0.0
        self._crowd = 0.0  # the machine's runnable processes, smoothed

    def watch(self, descriptor: int, events: int, callback: Callable[[int], None]) -> None:
        """The callback gets the events for as long as they hold. It must neither raise nor spin."""
        (self._epoll.modify if descriptor in self._callbacks else self._epoll.register)(descriptor, events)
        self._callbacks[descriptor] = callback

    def unwatch(self, descriptor: int) -> None:
        if self._callbacks.pop(descriptor, None):
            self._epoll.unregister(descriptor)

    @property
    def should_yield(self) -> bool:
        return bool(self._runnable) or time.monotonic() > self._yield_at

    def spin(self, done: Callable[[], object], budget_s: float) -> bool:
        """Run callbacks until `done`, for at most the budget and only while no task has work to do."""
        deadline = min(time.monotonic() + budget_s, self._yield_at + LONGEST_RUN_S)
        if not self._has_spare_cores():
            return not self.should_yield and self._dispatch() and bool(done())
        while not self._runnable and time.monotonic() < deadline:
            if not self._dispatch():
                os.sched_yield()
            elif done():
                return True
        return False

    async def run(self) -> None:
        with self._epoll:
            while True:
                await trio.lowlevel.wait_readable(self._epoll.fileno())
                self._dispatch()
                rest_at = time.monotonic() + float(os.environ.get("LS", REQUEST_SPIN_S))
                while self.lingers and self._has_spare_cores() and time.monotonic() < rest_at:
                    if self.should_yield:
                        await trio.lowlevel.checkpoint()
                    if self._dispatch():
                        rest_at = time.monotonic() + float(os.environ.get("LS", REQUEST_SPIN_S))
                    else:
                        os.sched_yield()

    def task_scheduled(self, task: trio.lowlevel.Task) -> None:
        self._runnable.add(task)

    def before_task_step(self, task: trio.lowlevel.Task) -> None:
        self._runnable.discard(task)

    def after_io_wait(self, timeout: float) -> None:
        self._yield_at = time.monotonic() + LONGEST_RUN_S

    def _has_spare_cores(self) -> bool:
        """On a crowded machine spinning takes time from the very process that it waits for."""
        if self._yield_at > self._count_at:
            self._count_at = self._yield_at + COUNT_EVERY_S
            with contextlib.suppress(OSError), open("/proc/loadavg", "rb", buffering=0) as load:
                running = int(load.read(128).split()[3].partition(b"/")[0])
                self._crowd += (running - self._crowd) / 4
        return self._crowd <= CROWDED_ABOVE

    def _dispatch(self) -> bool:
        ready = self._epoll.poll(0, 64)
        for descriptor, events in ready:
            if callback := self._callbacks.get(descriptor):
                callback(events)
        return bool(ready)


_current = trio.lowlevel.RunVar[Poller]("poller")


def poller() -> Poller:
    """The running event loop's."""
    try:
        return _current.get()
    except LookupError:
        _current.set(created := Poller())
        trio.lowlevel.add_instrument(created)
        trio.lowlevel.spawn_system_task(created.run)
        return created
