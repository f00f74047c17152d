"""Answers about the cluster as a whole: its space, its state, and who holds what."""

import errno
import itertools
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import TypeVar

import trio

from pfsfuse.errors import fail
from pfsfuse.monitoring import text
from pfsfuse.protocol.attributes import ROOT
from pfsfuse.protocol.messages import status as admin
from pfsfuse.protocol.messages.metadata import EXCLUSIVE, Acquire, GetSpace, SetLock, Space
from pfsfuse.servers.metadata.db.counters import LAST_BACKUP, REBALANCING, counter
from pfsfuse.servers.metadata.db.database import Database
from pfsfuse.servers.metadata.db.fileservers import repairs
from pfsfuse.servers.metadata.db.fileservers.damage import count_damaged
from pfsfuse.servers.metadata.db.fileservers.garbage import count_garbage
from pfsfuse.servers.metadata.fileservers.placement import usable_bytes
from pfsfuse.servers.metadata.fileservers.registry import ACTIVE
from pfsfuse.servers.metadata.service.context import Context
from pfsfuse.servers.metadata.sessions.leases import Sessions
from pfsfuse.servers.metadata.tokens.dispatcher import Job
from pfsfuse.servers.metadata.tokens.file_locks import FileLocks

T = TypeVar("T")
SHOW_FAILED_CHANGES_S = 3600.0
BACKUP_WITHIN_S = 60.0
RETURN_WITHIN_S = 0.7  # a little over the longest pause between two attempts to reach a server


class StatusReports:
    """Answers `pfs status`, `pfs tokens`, the status page and statfs.

    It reports facts; `pfsfuse.monitoring.problems` judges them. Nothing here takes a token or waits for a
    client, so the answers come while a mount is stuck.
    """

    def __init__(self, name: str, context: Context, sessions: Sessions, locking: FileLocks) -> None:
        self._name, self._sessions, self._locking = name, sessions, locking
        self._store, self._tokens, self._registry = context.store, context.tokens, context.registry
        self._dispatcher = dispatcher = context.dispatcher
        self._config = context.config
        self._failed_changes: dict[int, tuple[int, float]] = {}  # by client: its count, and since when
        self._started_at = trio.current_time()
        dispatcher.route_task(GetSpace, self._space)
        dispatcher.route_task(admin.GetStatus, self._fresh_status, needs_session=False)
        dispatcher.route(admin.Peek, self._peek, needs_session=False, during_grace=True)
        dispatcher.route(admin.GetHolders, self._holders, needs_session=False, during_grace=True)

    def status(self) -> admin.Status:
        database, uptime_s = self._store.database, trio.current_time() - self._started_at
        servers = [
            admin.ServerStatus(
                member.name,
                str(member.channel.address),
                member.state,
                member.up,
                member.health,
                "" if member.up else member.channel.describe_unreachable(),
            )
            for member in self._registry.members.values()
        ]
        failed_changes = self._recent_failed_changes()
        clients = [
            admin.ClientStatus(
                client,
                session.name,
                client in self._dispatcher.peers,
                len(self._tokens.inodes_of(client)),
                session.expires_at - self._config.lease_s - self._started_at,
                {key: value for key, value in session.counters.items() if value},
                failed_changes.get(client, 0),
            )
            for client, session in self._sessions.by_client.items()
        ]
        backed_up_ns, every_s = self._count(partial(counter, name=LAST_BACKUP)), self._config.backup_every_s
        backup_age_s = max(0, time.time_ns() - backed_up_ns) / 1e9 if backed_up_ns else None
        # A server that has just started gets time to make up for a backup that fell due meanwhile.
        unsaved_s = uptime_s if backup_age_s is None else backup_age_s
        is_overdue = unsaved_s > 2 * every_s + BACKUP_WITHIN_S and uptime_s > 2 * BACKUP_WITHIN_S
        return admin.Status(
            self._name,
            uptime_s,
            self._dispatcher.in_grace,
            self._store.inode_count,
            self._count(repairs.count_files),
            self._count(count_garbage),
            servers,
            clients,
            dict(self._dispatcher.counters),
            damaged_files=self._count(count_damaged),
            metadata_full=database.is_full,
            backup_age_s=backup_age_s,
            backup_overdue=bool(every_s) and is_overdue,
            rebalancing=bool(self._count(partial(counter, name=REBALANCING))),
            metadata_damage=database.damage,  # last, since the queries above may be what finds it
        )

    def _count(self, query: Callable[[Database], int]) -> int:
        """A damaged database must not keep the report from saying so."""
        try:
            return query(self._store.database)
        except OSError:
            if not self._store.database.damage:
                raise
            return 0

    def _recent_failed_changes(self) -> dict[int, int]:
        """The counter never falls, so it is a problem only for a while after a report first showed it."""
        now, before, self._failed_changes = trio.current_time(), self._failed_changes, {}
        for client, session in self._sessions.by_client.items():
            if count := session.counters.get("failed_changes", 0):
                known = before.get(client, (0, now))
                self._failed_changes[client] = known if known[0] == count else (count, now)
        return {
            client: count
            for client, (count, since) in self._failed_changes.items()
            if now < since + SHOW_FAILED_CHANGES_S
        }

    async def _fresh_status(self, job: Job, request: admin.GetStatus) -> admin.Status:
        with trio.move_on_after(RETURN_WITHIN_S):  # so that a server which was just started shows as up
            while not all(member.channel.ready for member in self._registry.members.values()):
                for member in self._registry.members.values():
                    if not member.channel.ready:
                        member.channel.probe()
                await trio.sleep(0.05)
        await self._registry.refresh()
        return self.status()

    async def _space(self, job: Job, request: GetSpace) -> Space:
        """In bytes of file data: what fits, and what is taken, at the number of replicas that files get."""
        await self._registry.refresh()
        replicas = request.replicas or self._store.get(ROOT).replicas or self._config.replicas
        taken, room = 0, []
        for member in self._registry.members.values():
            if health := member.health:
                taken += health.capacity_bytes - health.free_bytes
                if member.state == ACTIVE and not health.failure:
                    room.append(health.free_bytes)
        free = usable_bytes(room, replicas)
        return Space(taken // replicas + free, free, self._store.inode_count)

    def _peek(self, job: Job, request: admin.Peek) -> admin.Peeked:
        ino = self._store.entry(request.ino, request.name).ino if request.name else request.ino
        if attributes := self._store.find(ino):
            return admin.Peeked(attributes)
        raise fail(errno.ENOENT)

    def _holders(self, job: Job, request: admin.GetHolders) -> admin.Holders:
        room = admin.MAX_LISTED

        def some(items: Iterator[T]) -> list[T]:
            nonlocal room
            taken = list(itertools.islice(items, room))
            room -= len(taken)
            return taken

        ino, name_of = request.ino, self._name_of
        waiters = some(
            admin.Waiter(waiting.client, name_of(waiting.client), _describe_request(waiting.request))
            for waiting in (*self._tokens.waiting_on(ino), *self._locking.waiting_on(ino))
            if isinstance(waiting, Job)
        )
        locks = some(admin.HeldLock(by, name_of(by), lock) for by, lock in self._locking.table.on_file(ino))
        exclusive = EXCLUSIVE if ino in self._store.delegated else 0  # then only one client has tokens
        holders = [
            admin.Holder(
                client,
                name_of(client),
                held.tokens and held.tokens | exclusive,
                some(iter(held.read)),
                some(iter(held.write)),
            )
            for client, held in self._tokens.holdings(ino).items()
        ]
        return admin.Holders(holders, locks, waiters, complete=room > 0)

    def _name_of(self, client: int) -> str:
        session = self._sessions.by_client.get(client)
        return session.name if session else self._name


def _describe_request(request: object) -> str:
    if isinstance(request, Acquire):
        return f"{'write' if request.write else 'read'} token on blocks {text.span(*request.need)}"
    if isinstance(request, SetLock):
        lock = request.lock
        what = "flock" if lock.whole_file else f"fcntl lock on bytes {text.span(*lock.span)}"
        return f"{lock.kind.name.lower()} {what}"
    return "tokens for background work" if request is None else f"tokens for {type(request).__name__}"
