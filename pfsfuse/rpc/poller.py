"""Serves all of an event loop's sockets, from whichever task happens to be waiting for one of them.

Putting a task to sleep and waking it costs more than most requests do, and a process more again. So
the descriptors stay in one epoll set with a callback each. A task that expects something soon calls
`poll_until`; at other times a task of the poller's own waits for the set.
"""

import logging
import os
import select
from collections.abc import Callable
from time import monotonic

import trio

log = logging.getLogger(__name__)
REPLY_SPIN_S = 0.001
REQUEST_SPIN_S = 0.0002
MAX_RUN_S = 0.005  # without letting timers and other sockets have their turn
CROWDED_AFTER_S = 0.001  # whoever keeps our core this long is not about to answer us
MIN_REST_S, MAX_REST_S = 0.002, 0.25


class Poller(trio.abc.Instrument):
    """One epoll set for an event loop, with a callback for each descriptor.

    A task that polls runs those callbacks itself, without a turn of trio's scheduler. It stops as soon as
    another task can run, which it learns as an instrument of trio's, and after `MAX_RUN_S` in any case.
    """

    def __init__(self) -> None:
        self.busy_polls = False  # a server sets it: one request tends to follow another
        self._epoll = select.epoll()
        self._callbacks: dict[int, Callable[[int], None]] = {}
        self._runnable: set[trio.lowlevel.Task] = set()
        self._after_round: dict[Callable[[], None], None] = {}
        self._may_block = False
        self._yield_at = self._spin_again_at = 0.0
        self._rest_s = MIN_REST_S

    def watch(self, descriptor: int, events: int, callback: Callable[[int], None]) -> None:
        """The callback gets the events for as long as they hold. It must neither raise nor attend."""
        (self._epoll.modify if descriptor in self._callbacks else self._epoll.register)(descriptor, events)
        self._callbacks[descriptor] = callback

    def unwatch(self, descriptor: int) -> None:
        if self._callbacks.pop(descriptor, None):
            self._epoll.unregister(descriptor)

    def after_this_round(self, callback: Callable[[], None]) -> None:
        """From a callback: call this once, when every descriptor that is ready now has been served."""
        self._after_round[callback] = None

    def allow_blocking(self) -> None:
        """Lets `poll_until` sleep, in a process whose work arrives here. Threads and signals wake it."""
        try:  # the one use of trio's insides: it does not publish this socket
            wakeup = trio.lowlevel.current_trio_token()._reentry_queue.wakeup.wakeup_sock
        except AttributeError:
            log.warning(
                "trio %s is not a version that pfsfuse knows, so requests will be slower", trio.__version__
            )
            return
        self.watch(wakeup.fileno(), select.EPOLLIN, self._on_wakeup)
        self._may_block = True

    def poll_until(self, done: Callable[[], object], spin_s: float, grace_s: float = MAX_RUN_S) -> bool:
        """Run callbacks until `done`, unless a task has work to do or the loop's turn is overdue."""
        now = monotonic()
        spin_until = now + spin_s if now > self._spin_again_at else 0
        while not self._runnable and (left_s := self._yield_at + grace_s - now) > 0:
            if self._dispatch(left_s if self._may_block and now >= spin_until else 0):
                if done():
                    return True
                now = monotonic()
            elif now < spin_until:
                before = now
                os.sched_yield()
                if (now := monotonic()) - before > CROWDED_AFTER_S:
                    self._stop_spinning(now)
            else:
                break
        return False

    async def busy_poll(self, done: Callable[[], object], spin_s: float) -> bool:
        """Like `poll_until`, but goes on after other tasks had their turn, until a whole run was quiet."""
        quiet_at = monotonic() + (MAX_RUN_S if self._may_block else spin_s)
        while not self.poll_until(done, spin_s, grace_s=0):
            if monotonic() > quiet_at:
                return False
            await trio.lowlevel.checkpoint()
        return True

    async def run(self) -> None:
        with self._epoll:
            while True:
                await trio.lowlevel.wait_readable(self._epoll.fileno())
                self._dispatch(0)
                while self.busy_polls and await self.busy_poll(lambda: True, REQUEST_SPIN_S):
                    pass

    def task_scheduled(self, task: trio.lowlevel.Task) -> None:
        self._runnable.add(task)

    def before_task_step(self, task: trio.lowlevel.Task) -> None:
        self._runnable.discard(task)

    def after_io_wait(self, timeout: float) -> None:
        self._yield_at = monotonic() + MAX_RUN_S

    def _dispatch(self, timeout_s: float) -> bool:
        ready = self._epoll.poll(timeout_s, 64)
        for descriptor, events in ready:
            if callback := self._callbacks.get(descriptor):
                callback(events)
        while self._after_round:
            self._after_round.popitem()[0]()
        return bool(ready)

    def _on_wakeup(self, events: int) -> None:
        self._yield_at = 0

    def _stop_spinning(self, now: float) -> None:
        """On a crowded machine spinning takes time from the very process that it waits for."""
        again = now < self._spin_again_at + self._rest_s + MAX_RUN_S
        self._rest_s = min(2 * self._rest_s, MAX_REST_S) if again else MIN_REST_S
        self._spin_again_at = now + self._rest_s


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
