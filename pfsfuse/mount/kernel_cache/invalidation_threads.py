"""Invalidations in threads of their own, since each may wait for a kernel lock that a request holds."""

import contextlib
import logging
import threading
from collections.abc import Callable
from pathlib import Path

import trio

from pfsfuse.system.condition import Condition

log = logging.getLogger(__name__)


class Invalidation:
    """A series of notifications that one thread is sending to the kernel."""

    def __init__(self) -> None:
        self.done = False
        self.thread_id = 0

    @property
    def is_blocked(self) -> bool:
        """Whether it sleeps on a lock in the kernel, as opposed to not having had its turn."""
        try:
            status = Path(f"/proc/self/task/{self.thread_id}/stat").read_bytes()
        except OSError:
            return False
        return not self.done and status.rpartition(b")")[2].split()[0] == b"D"


class InvalidationThreads:
    """Starts invalidations without waiting for them, so that the event loop goes on serving requests.

    There is at most one thread for each revocation, and for each request that one of them waits for. A thread
    inside the kernel keeps the process alive, so the daemon exits only when `running` is zero.
    """

    def __init__(self) -> None:
        self.running = 0
        self._token = trio.lowlevel.current_trio_token()

    def start(self, calls: list[Callable[[], None]], finished: Condition) -> Invalidation:
        invalidation = Invalidation()

        def work() -> None:
            invalidation.thread_id = threading.get_native_id()
            for call in calls:
                try:
                    call()
                except FileNotFoundError:
                    pass  # the kernel had dropped it already
                except OSError as error:
                    log.debug("an invalidation failed: %s", error)  # unmounted meanwhile

        def finish() -> None:
            invalidation.done = True
            self.running -= 1
            finished.fire()

        def deliver(outcome: object) -> None:
            with contextlib.suppress(trio.RunFinishedError):
                self._token.run_sync_soon(finish)

        self.running += 1
        trio.lowlevel.start_thread_soon(work, deliver)
        return invalidation
