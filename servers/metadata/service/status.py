"""Answers about the cluster as a whole: its space, its state, and who holds what."""

import errno
import itertools
from collections.abc import Iterator
from typing import TypeVar

import trio

from pfsfuse.errors import fail
from pfsfuse.monitoring import text
from pfsfuse.protocol.messages import status as admin
from pfsfuse.protocol.messages.metadata import Acquire, GetSpace, SetLock, Space
from pfsfuse.servers.metadata.service.context import Context
from pfsfuse.servers.metadata.service.sessions import Sessions
from pfsfuse.servers.metadata.tokens.dispatcher import Job
from pfsfuse.servers.metadata.tokens.file_locks import FileLocks

T = TypeVar("T")
RETURN_WITHIN_S = 0.7  # a little over the longest pause between two attempts to reach a server


class StatusReports:
    def __init__(self, name: str, context: Context, sessions: Sessions, locking: FileLocks) -> None:
        self._name, self._sessions, self._locking = name, sessions, locking
        self._store, self._tokens, self._registry = context.store, context.tokens, context.registry
        self._dispatcher = dispatcher = context.dispatcher
        self._lease_s = context.config.lease_s
        self._started_at = trio.current_time()
        dispatcher.route_task(GetSpace, self._space)
        dispatcher.route_task(admin.GetStatus, self._fresh_status, needs_session=False)
        dispatcher.route(admin.Peek, self._peek, needs_session=False, during_grace=True)
        dispatcher.route(admin.GetHolders, self._holders, needs_session=False, during_grace=True)

    def status(self) -> admin.Status:
        servers = [
            admin.ServerStatus(
                member.name, str(member.channel.address), member.state, member.up, member.health
            )
            for member in self._registry.members.values()
        ]
        clients = [
            admin.ClientStatus(
                client,
                session.name,
                client in self._dispatcher.peers,
                len(self._tokens.inodes_of(client)),
                session.expires_at - self._lease_s - self._started_at,
                {key: value for key, value in session.counters.items() if value},
            )
            for client, session in self._sessions.by_client.items()
        ]
        return admin.Status(
            self._name,
            trio.current_time() - self._started_at,
            self._dispatcher.in_grace,
            self._store.inode_count,
            self._store.execute("SELECT count(DISTINCT ino) FROM repairs")[0][0],
            self._store.execute("SELECT count(*) FROM garbage")[0][0],
            servers,
            clients,
            dict(self._dispatcher.counters),
        )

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
        await self._registry.refresh()
        known = [member.health for member in self._registry.members.values() if member.health]
        capacity, free = sum(h.capacity_bytes for h in known), sum(h.free_bytes for h in known)
        return Space(capacity, free, self._store.inode_count)

    def _peek(self, job: Job, request: admin.Peek) -> admin.Peeked:
        ino = self._store.binding(request.ino, request.name).ino if request.name else request.ino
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
            admin.Waiter(waiting.client, name_of(waiting.client), _wish(waiting.request))
            for waiting in (*self._tokens.waiting_on(ino), *self._locking.waiting_on(ino))
            if isinstance(waiting, Job)
        )
        locks = some(admin.HeldLock(by, name_of(by), lock) for by, lock in self._locking.table.on_file(ino))
        holders = [
            admin.Holder(client, name_of(client), held.tokens, some(iter(held.read)), some(iter(held.write)))
            for client, held in self._tokens.holdings(ino).items()
        ]
        return admin.Holders(holders, locks, waiters, complete=room > 0)

    def _name_of(self, client: int) -> str:
        session = self._sessions.by_client.get(client)
        return session.name if session else self._name


def _wish(request: object) -> str:
    if isinstance(request, Acquire):
        return f"{'write' if request.write else 'read'} token on blocks {text.span(*request.need)}"
    if isinstance(request, SetLock):
        lock = request.lock
        what = "flock" if lock.whole_file else f"fcntl lock on bytes {text.span(*lock.span)}"
        return f"{lock.kind.name.lower()} {what}"
    return "tokens for upkeep" if request is None else f"tokens for {type(request).__name__}"
