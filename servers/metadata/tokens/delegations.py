"""Which client holds which inodes exclusively, and recalling them when somebody else needs one."""

from collections import OrderedDict
from dataclasses import dataclass, field

import trio

from pfsfuse.protocol.messages.base import Done
from pfsfuse.protocol.messages.delegation import GiveBack, Recall
from pfsfuse.servers.metadata.db.store import Store
from pfsfuse.servers.metadata.tokens.dispatcher import Blocked, Dispatcher, Job

MIN_SHARED_S, MAX_SHARED_S = 2.0, 32.0
MAX_SHARED_INODES = 65_536


@dataclass(slots=True)
class _Borrower:
    inodes: set[int] = field(default_factory=set)
    waiting: list[Job] = field(default_factory=list)  # if there are any, it has been sent a `Recall`
    is_refused: bool = False  # one of its changes failed, so the later ones must fail too


class Delegations:
    """The EXCLUSIVE tokens. While a client holds one, no other client has any token on that inode.

    The holder may have changed the inode already, so the store tells this class of every read of it. A
    request of anybody else is then blocked, and the holder is recalled. It gives back all of its EXCLUSIVE
    tokens and its loan at once. That costs it no cache and needs no kernel, so it answers without delay,
    and even a request that only reads may wait for it.

    The inode that caused a recall counts as shared for a while, and is not given out.
    """

    def __init__(self, store: Store, dispatcher: Dispatcher) -> None:
        self.holders: dict[int, int] = {}  # inode: client
        self._dispatcher = dispatcher
        self._borrowers: dict[int, _Borrower] = {}
        self._shared: OrderedDict[int, tuple[float, float]] = OrderedDict()  # inode: until when, how long
        self._barriers: set[Job] = set()
        store.delegated, store.on_delegated = self.holders, self._block_others
        dispatcher.route(GiveBack, self._give_back, during_grace=True)

    def lend_to(self, client: int) -> bool:
        """Returns False if some request is waiting for all loans to end."""
        self._barriers = {job for job in self._barriers if not job.over}
        if not self._barriers:
            self._borrowers.setdefault(client, _Borrower())
        return not self._barriers

    def borrowers(self) -> list[int]:
        return list(self._borrowers)

    def may_claim(self, client: int) -> bool:
        borrower = self._borrowers.get(client)
        return borrower is not None and not (borrower.waiting or borrower.is_refused)

    def is_shared(self, ino: int) -> bool:
        return ino in self._shared and trio.current_time() < self._shared[ino][0]

    def grant(self, client: int, ino: int) -> None:
        if borrower := self._borrowers.get(client):
            borrower.inodes.add(ino)
            self.holders[ino] = client

    def forget(self, client: int, ino: int) -> None:
        if self.holders.get(ino) == client:
            del self.holders[ino]
            self._borrowers[client].inodes.remove(ino)

    def refuse(self, client: int) -> None:
        self._borrowers.setdefault(client, _Borrower()).is_refused = True

    def resume(self, client: int) -> None:
        """The client may have missed the news of a refusal, so what it sends again is tried again."""
        if borrower := self._borrowers.get(client):
            borrower.is_refused = False

    def is_refused(self, client: int) -> bool:
        return client in self._borrowers and self._borrowers[client].is_refused

    def recall_everyone(self, job: Job) -> None:
        """Raises `Blocked` until no client has a loan. None gets a new one before the job is over."""
        self._barriers.add(job)
        for client in self._borrowers:
            self._recall(client, job)
        if self._borrowers:
            raise Blocked

    def recalled(self) -> set[tuple[int, int]]:
        """The clients that owe an answer, each with a negative number that names the recall."""
        return {(client, -id(borrower)) for client, borrower in self._borrowers.items() if borrower.waiting}

    def drop_client(self, client: int) -> None:
        if borrower := self._borrowers.pop(client, None):
            for ino in borrower.inodes:
                del self.holders[ino]
            for job in borrower.waiting:
                self._dispatcher.retry(job)

    def _give_back(self, job: Job, request: GiveBack) -> Done:
        self.drop_client(job.client)
        return Done()

    def _block_others(self, ino: int) -> None:
        job = self._dispatcher.guarded_job
        if job and job.client != self.holders[ino]:
            if job.peer:
                self._note_shared(ino)
            self._recall(self.holders[ino], job)
            raise Blocked

    def _recall(self, client: int, job: Job) -> None:
        waiting = self._borrowers[client].waiting
        if not waiting:
            self._dispatcher.counters["recalls"] += 1
            self._dispatcher.push(client, Recall())
        if job not in waiting:
            waiting.append(job)

    def _note_shared(self, ino: int) -> None:
        """The pause doubles if the inode is recalled again soon after the last one ended."""
        if self.is_shared(ino):
            return
        now = trio.current_time()
        until, duration_s = self._shared.pop(ino, (now, 0.0))
        duration_s = min(2 * duration_s, MAX_SHARED_S) if now < until + duration_s else MIN_SHARED_S
        self._shared[ino] = now + duration_s, duration_s
        if len(self._shared) > MAX_SHARED_INODES:
            self._shared.popitem(last=False)
