"""Waits until the kernel has applied a reply, so that an invalidation cannot overtake it.

A reply is applied by the calling thread, once that has woken up. The kernel orders most replies against
invalidations itself. It does not do so for the attributes in the reply to a create, link or setattr, nor for
the timeout of a name that it revalidates: an invalidation that comes first is simply overwritten.
"""

from collections.abc import Container
from pathlib import Path
from time import monotonic

import trio

from pfsfuse.mount.fuse.requests import Request

MAX_WAIT_S = 1.0  # after the reply
UNSEEN_THREAD_WAIT_S = 0.05
POLL_S = 0.001
ENOUGH_RUN_TIME_NS = 500_000  # far more than applying a reply takes
MIN_PURGE_AT = 256


class Receipts:
    """Remembers each thread's last such reply. The request loop removes it when that thread calls again."""

    def __init__(self) -> None:
        self.awaited: dict[int, tuple[int, float]] = {}  # by thread: the inode, and when the reply was made
        self._purge_at = MIN_PURGE_AT

    def expect(self, request: Request, ino: int) -> None:
        awaited, now = self.awaited, monotonic()
        awaited[request.pid or -request.unique] = ino, now
        if len(awaited) > self._purge_at:
            for thread in [thread for thread, (_, at) in awaited.items() if now - at > MAX_WAIT_S]:
                del awaited[thread]
            self._purge_at = max(MIN_PURGE_AT, 2 * len(awaited))

    async def wait(self, inos: Container[int]) -> None:
        for thread, reply in [item for item in self.awaited.items() if item[1][0] in inos]:
            deadline = reply[1] + (MAX_WAIT_S if thread > 0 else UNSEEN_THREAD_WAIT_S)
            started_ns = None
            while self.awaited.get(thread) is reply and monotonic() < deadline:
                if thread > 0:
                    run_ns = _run_time_ns(thread)
                    started_ns = run_ns if started_ns is None else started_ns
                    if run_ns is None or started_ns is None or run_ns - started_ns > ENOUGH_RUN_TIME_NS:
                        break
                await trio.sleep(POLL_S)
            if self.awaited.get(thread) is reply:
                del self.awaited[thread]


def _run_time_ns(thread: int) -> int | None:
    """None if the thread is past the reply for sure: gone, stopped, or asleep.

    The reply made it runnable. Before it has applied all of it, it sleeps only for a locked page.
    """
    try:
        state = Path(f"/proc/{thread}/stat").read_bytes().rpartition(b")")[2].split()[0]
        place = Path(f"/proc/{thread}/wchan").read_bytes() if state == b"D" else b""
    except (OSError, IndexError):
        return None
    if not (state == b"R" or b"folio" in place or b"page" in place):
        return None
    try:
        return int(Path(f"/proc/{thread}/schedstat").read_bytes().split()[0])
    except (OSError, IndexError):
        return 0  # a kernel without these statistics


receipts = Receipts()
