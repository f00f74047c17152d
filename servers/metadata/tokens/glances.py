"""Holds a rename back, briefly, while another client may be in the middle of moving the same file.

`mv x y` looks at x and then at y. If a rename of x to y falls between the two, it finds one inode under
both names and fails with "are the same file". A local disk leaves microseconds for that, but here each
look may take a round trip. So the rename stays in the queues, where looks are answered from what is
committed, until the other client has made its own move or gone quiet.
"""

from collections import OrderedDict
from dataclasses import dataclass
from typing import TypeVar

import trio

from pfsfuse.servers.metadata.tokens.dispatcher import Dispatcher, Job
from pfsfuse.servers.metadata.tokens.manager import TokenManager

RIVAL_FOR_S = 1.0  # after a client's last change; one that only reads holds up nobody
GLANCE_S = 0.05
MAX_DELAY_S = 0.15
POLL_S = 0.001
KeyT = TypeVar("KeyT")


@dataclass(slots=True)
class _Delay:
    ends_at: float
    is_watched: bool = False


class Glances:
    def __init__(self, tokens: TokenManager, dispatcher: Dispatcher, nursery: trio.Nursery) -> None:
        self._tokens, self._dispatcher, self._nursery = tokens, dispatcher, nursery
        self._rivals: OrderedDict[int, float] = OrderedDict()  # client: until when; soonest first
        self._glances: OrderedDict[tuple[int, int], float] = OrderedDict()  # the same by client and inode

    def note_change(self, client: int) -> None:
        _renew(self._rivals, client, RIVAL_FOR_S)

    def note_look(self, client: int, ino: int) -> None:
        if client in self._rivals and self._rivals[client] > trio.current_time():
            _renew(self._glances, (client, ino), GLANCE_S)

    def delays(self, job: Job, moved: list[int]) -> bool:
        """Whether a rename of these inodes is to wait. If so, it is run again in time."""
        if not (moved and self._is_looked_at(job, moved)):
            return False
        job.notes = job.notes or _Delay(trio.current_time() + MAX_DELAY_S)
        if trio.current_time() >= job.notes.ends_at:
            return False
        if not job.notes.is_watched:
            job.notes.is_watched = True
            self._nursery.start_soon(self._watch, job, moved)
        return True

    def _is_looked_at(self, job: Job, moved: list[int]) -> bool:
        now = trio.current_time()
        looking = {
            client
            for ino in moved
            for client in self._tokens.holdings(ino)
            if self._glances.get((client, ino), now) > now
        }
        done_looking = {ticket.client for ino in job.queued_on for ticket in self._tokens.waiting_on(ino)}
        return bool(looking - done_looking - {job.client})

    async def _watch(self, job: Job, moved: list[int]) -> None:
        with trio.move_on_at(job.notes.ends_at):
            while not job.over and self._is_looked_at(job, moved):
                await trio.sleep(POLL_S)
        job.notes.is_watched = False
        self._dispatcher.retry(job)
        self._dispatcher.pump()


def _renew(deadlines: OrderedDict[KeyT, float], key: KeyT, duration_s: float) -> None:
    """Also drops what has run out, which bounds the table."""
    now = trio.current_time()
    deadlines[key] = now + duration_s
    deadlines.move_to_end(key)
    while next(iter(deadlines.values())) <= now:
        deadlines.popitem(last=False)
