"""Lends clients room in quotas, so that a quota is exact and yet costs no round trip for each write."""

import errno
import itertools
from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import trio

from pfsfuse.errors import fail
from pfsfuse.protocol.attributes import Attributes
from pfsfuse.protocol.messages.quotas import BorrowFiles, Grow, RecallRoom, Room, RoomReturned
from pfsfuse.protocol.ranges import INFINITY
from pfsfuse.servers.metadata.db.quotas import counted_bytes
from pfsfuse.servers.metadata.db.store import Store
from pfsfuse.servers.metadata.tokens.delegations import Delegations
from pfsfuse.servers.metadata.tokens.dispatcher import Blocked, Dispatcher, Job
from pfsfuse.servers.metadata.tokens.manager import TokenManager

BYTES, FILES = 0, 1
MAX_LENT = 1 << 30, 4096  # at one time
LENT_PART = 4  # a client gets a quarter of what is free
# A removed file counts until its holders have forgotten it, which takes them a moment unless it is open.
FORGET_WITHIN_S, CLOSE_WITHIN_S = 1.0, 0.25
RECHECK_S = 0.02


@dataclass(slots=True)
class _Account:
    lent: dict[int, list[int]] = field(
        default_factory=dict
    )  # by client: bytes and files since its last recall
    recalls: dict[int, int] = field(default_factory=dict)  # by client: the id of the unanswered one
    waiting: set[Job] = field(default_factory=set)


class RoomLender:
    """A quota's committed use plus all that is lent never passes its limit.

    Clients do not report what they spend, so spent room counts twice once it is committed. When a request
    does not fit, every client commits and returns its room, and the use is then exact. Only a request that
    still does not fit gets EDQUOT.

    A writer asks with its token pinned, so nothing here may wait for a token.
    """

    def __init__(
        self,
        store: Store,
        tokens: TokenManager,
        delegations: Delegations,
        dispatcher: Dispatcher,
        nursery: trio.Nursery,
    ) -> None:
        self._store, self._quotas, self._tokens = store, store.quotas, tokens
        self._delegations, self._dispatcher, self._nursery = delegations, dispatcher, nursery
        self._accounts: dict[int, _Account] = {}
        self._asked: set[Job] = set()  # the jobs that have had the clients report
        self._waits_since: dict[Job, float] = {}  # for removed files to go, however often it asks again
        self._orphaned_at: dict[int, float] = {}  # when each was first seen
        self._ids = itertools.count(1)
        dispatcher.route(Grow, self._grow)
        dispatcher.route(BorrowFiles, self._borrow_files)
        dispatcher.route(RoomReturned, self._returned)

    def admit(
        self,
        job: Job,
        growth: Mapping[int, Sequence[int]],
        subject: int = 0,
        replaced: Attributes | None = None,
    ) -> None:
        """Takes bytes and files by quota. Raises `Blocked` or EDQUOT unless they fit.

        They need only fit once `replaced` is gone. If it stays open, the use is over the limit by at most
        that one file, since every further request has to make up for it.
        """
        freed = dict.fromkeys(replaced.quotas, (counted_bytes(replaced), 1)) if replaced else {}
        short = {
            key: kind
            for key, amounts in growth.items()
            for kind in (BYTES, FILES)
            if amounts[kind] > max(0, self._free(key, kind) + freed.get(key, (0, 0))[kind])
        }
        if short:
            if any(self._account(key).lent for key in short):
                self._asked.discard(job)
            self.make_exact(job, short, (subject, replaced.ino if replaced else 0))
            raise fail(errno.EDQUOT, f"the quota on {('bytes', 'files')[min(short.values())]} is used up")

    def make_exact(self, job: Job, keys: Iterable[int], own: Container[int] = ()) -> None:
        """Raises `Blocked` until the quotas' use has every call that returned before the job's first try.

        It does not wait for the job's `own` inodes to go.
        """
        keys, now = set(keys), trio.current_time()
        if job not in self._asked:
            self._asked = {other for other in self._asked if not other.over} | {job}
            for key in keys:
                self._recall(key)
        self._wait_for_recalls(job, keys)
        self._waits_since = {job: now} | {
            other: at for other, at in self._waits_since.items() if not other.over
        }
        waited_s = now - self._waits_since[job]
        if waited_s < FORGET_WITHIN_S and self._may_free_soon(keys, own, waited_s < CLOSE_WITHIN_S):
            self._tokens.withdraw(job)
            self._nursery.start_soon(self._retry_soon, job)
            raise Blocked

    def resume(self, client: int, written: Iterable[int]) -> None:
        """On a new connection the client has no room. What it has spent and not committed is unknown."""
        self.drop_client(client)
        for file in map(self._store.committed, written if self._quotas.by_id else ()):
            for key in self._quotas.live(file.quotas) if file else ():
                self._account(key).lent[client] = [INFINITY, 0]

    def drop_client(self, client: int) -> None:
        for key, account in list(self._accounts.items()):
            account.lent.pop(client, None)
            account.recalls.pop(client, None)
            for job in account.waiting:
                self._asked.discard(job)  # the client may be back, with writes that it has not reported
            self._wake(key, account)

    def recalled(self) -> set[tuple[int, int]]:
        """As (client, a negative number that names the recall)."""
        return {(client, -id) for each in self._accounts.values() for client, id in each.recalls.items()}

    def _grow(self, job: Job, request: Grow) -> Room:
        if not (file := self._store.committed(request.ino)):
            raise fail(errno.ESTALE)
        keys, needed = self._quotas.live(file.quotas), max(0, request.end - max(request.size, file.size))
        self._wait_for_recalls(job, keys)
        self.admit(job, dict.fromkeys(keys, (needed, 0)), file.ino)
        for key in keys:
            self._account(key).lent.setdefault(job.client, [0, 0])[BYTES] += needed
        return self._lend(job.client, file.quotas, BYTES)

    def _borrow_files(self, job: Job, request: BorrowFiles) -> Room:
        directory = self._store.committed(request.ino)
        return self._lend(job.client, directory.quotas_below if directory else (), FILES)

    def _lend(self, client: int, keys: Iterable[int], kind: int) -> Room:
        room = Room([])
        for key in keys:
            if key not in self._quotas.by_id:
                room.amounts.append((key, INFINITY))  # it was removed, and its id is never used again
            elif not (account := self._account(key)).recalls:
                amount = min(self._free(key, kind) // LENT_PART, MAX_LENT[kind])
                if amount > 0:
                    account.lent.setdefault(client, [0, 0])[kind] += amount
                    room.amounts.append((key, amount))
        return room

    def _free(self, key: int, kind: int) -> int:
        quota = self._quotas.by_id[key]
        limit, used = (quota.max_files, quota.used_files) if kind else (quota.max_bytes, quota.used_bytes)
        if limit is None or not quota.is_counted:
            return INFINITY
        return limit - used - sum(amounts[kind] for amounts in self._account(key).lent.values())

    def _account(self, key: int) -> _Account:
        return self._accounts.get(key) or self._accounts.setdefault(key, _Account())

    def _recall(self, key: int) -> None:
        """A client that decides changes alone is asked too: it may have removed files."""
        account = self._account(key)
        for client in {*account.lent, *self._delegations.borrowers()} - account.recalls.keys():
            account.recalls[client] = next(self._ids)
            self._dispatcher.push(client, RecallRoom(account.recalls[client], key))

    def _wait_for_recalls(self, job: Job, keys: Iterable[int]) -> None:
        for key in keys:
            if (account := self._account(key)).recalls:
                self._tokens.withdraw(job)
                account.waiting.add(job)
                raise Blocked

    def _returned(self, job: Job, message: RoomReturned) -> None:
        for key, account in list(self._accounts.items()):
            if account.recalls.get(job.client) == message.id:
                del account.recalls[job.client]
                account.lent.pop(job.client, None)
                self._wake(key, account)

    def _wake(self, key: int, account: _Account) -> None:
        if not account.recalls:
            while account.waiting:
                self._dispatcher.retry(account.waiting.pop())
            if not account.lent:
                del self._accounts[key]

    def _may_free_soon(self, keys: set[int], own: Container[int], expects_closes: bool) -> bool:
        now, orphans = trio.current_time(), self._store.orphans()
        self._orphaned_at = {ino: self._orphaned_at.get(ino, now) for ino in orphans}
        return any(
            (expects_closes or now < at + FORGET_WITHIN_S)
            and ino not in own
            and (inode := self._store.committed(ino))
            and not (inode.nlink or inode.is_directory or keys.isdisjoint(inode.quotas))
            for ino, at in self._orphaned_at.items()
        )

    async def _retry_soon(self, job: Job) -> None:
        await trio.sleep(RECHECK_S)
        self._dispatcher.retry(job)
        self._dispatcher.pump()
