"""Answers about the cluster as a whole: its space, its state, and who holds what."""

from pfsfuse.protocol import admin_messages as admin
from pfsfuse.protocol.metadata_messages import GetSpace, Space
from servers.metadata.dispatcher import Dispatcher, Job
from servers.metadata.fleet import Fleet
from servers.metadata.locking import Locking
from servers.metadata.sessions import Sessions
from servers.metadata.store import Store
from servers.metadata.tokens import TokenManager


class Reports:
    def __init__(
        self,
        name: str,
        store: Store,
        tokens: TokenManager,
        dispatcher: Dispatcher,
        fleet: Fleet,
        sessions: Sessions,
        locking: Locking,
    ) -> None:
        self._name, self._store, self._tokens, self._dispatcher = name, store, tokens, dispatcher
        self._fleet, self._sessions, self._locking = fleet, sessions, locking
        dispatcher.route_task(GetSpace, self._space)
        dispatcher.route_task(admin.GetStatus, self._fresh_status, needs_session=False)
        dispatcher.route(admin.GetHolders, self._holders, needs_session=False, during_grace=True)

    def status(self) -> admin.Status:
        servers = [
            admin.ServerStatus(member.name, str(member.link.address), member.state, member.up, member.health)
            for member in self._fleet.members.values()
        ]
        clients = [
            admin.ClientStatus(
                client,
                session.name,
                client in self._dispatcher.peers,
                len(self._tokens.inodes_of(client)),
                session.counters,
            )
            for client, session in self._sessions.by_client.items()
        ]
        return admin.Status(
            self._name,
            self._dispatcher.in_grace,
            self._store.inode_count,
            self._store.execute("SELECT count(DISTINCT ino) FROM repairs")[0][0],
            self._store.execute("SELECT count(*) FROM garbage")[0][0],
            servers,
            clients,
            dict(self._dispatcher.counters),
        )

    async def _fresh_status(self, job: Job, request: admin.GetStatus) -> admin.Status:
        await self._fleet.refresh()
        return self.status()

    async def _space(self, job: Job, request: GetSpace) -> Space:
        await self._fleet.refresh()
        known = [member.health for member in self._fleet.members.values() if member.health]
        capacity, free = sum(h.capacity_bytes for h in known), sum(h.free_bytes for h in known)
        return Space(capacity, free, self._store.inode_count)

    def _holders(self, job: Job, request: admin.GetHolders) -> admin.Holders:
        holders = [
            admin.Holder(client, self._name_of(client), held.tokens, list(held.read), list(held.write))
            for client, held in self._tokens.holdings(request.ino).items()
        ]
        waiters = [
            admin.Waiter(waiting.client, self._name_of(waiting.client), f"{waiting.request!r:.200}")
            for waiting in (*self._tokens.waiting_on(request.ino), *self._locking.waiting_on(request.ino))
            if isinstance(waiting, Job)
        ]
        return admin.Holders(holders, list(self._locking.table.on_file(request.ino)), waiters)

    def _name_of(self, client: int) -> str:
        session = self._sessions.by_client.get(client)
        return session.name if session else self._name
