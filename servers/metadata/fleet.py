"""The cluster's file servers: which exist, which are up, and how much room they have."""

import contextlib
import errno
from dataclasses import dataclass

import trio

from pfsfuse.config import Address, Config
from pfsfuse.errors import fail
from pfsfuse.protocol.data_messages import Describe, Health
from pfsfuse.protocol.link import Link
from pfsfuse.protocol.message import ReplyT, Request
from pfsfuse.protocol.metadata_messages import FileServer
from pfsfuse.protocol.vocabularies import DATA
from servers.metadata.store import Store

POLL_S = 2.0
FRESH_WITHIN_S = 0.5
ACTIVE, DRAINING, REMOVED = "active", "draining", "removed"


@dataclass(slots=True)
class Member:
    name: str
    state: str
    link: Link
    health: Health | None = None

    @property
    def up(self) -> bool:
        """One that has not been heard from yet has the benefit of the doubt."""
        return not self.link.trouble and (self.link.ready or self.health is None)

    async def call(self, request: Request[ReplyT]) -> ReplyT:
        """Gives up as soon as the server is thought to be away, so that work on the others goes on."""
        call = self.link.submit(request)
        try:
            while self.up or call.done:
                with trio.move_on_after(FRESH_WITHIN_S):
                    return await call.wait()
            raise fail(errno.EIO, self.link.describe_trouble())
        finally:
            self.link.abandon(call)


class Fleet:
    def __init__(self, config: Config, store: Store, nursery: trio.Nursery) -> None:
        self.members: dict[str, Member] = {}
        self._config, self._store, self._nursery = config, store, nursery
        with store.transaction():
            for server in config.file_servers:
                store.execute(
                    "INSERT INTO servers VALUES (?, ?, ?, ?)"
                    " ON CONFLICT (name) DO UPDATE SET host = excluded.host, port = excluded.port",
                    (server.name, server.address.host, server.address.port, ACTIVE),
                )
        for name, host, port, state in store.execute("SELECT * FROM servers ORDER BY name"):
            if state != REMOVED:
                self.enrol(name, Address(host, port), state)

    def enrol(self, name: str, address: Address, state: str) -> None:
        link = Link(self._config, [(name, address)], DATA, self._config.io_timeout_s)
        self.members[name] = Member(name, state, link)
        self._nursery.start_soon(link.run)
        self._nursery.start_soon(self._poll, self.members[name])

    def candidates(self) -> dict[str, bool]:
        return {name: member.up for name, member in self.members.items() if member.state == ACTIVE}

    def directory(self) -> list[FileServer]:
        return [FileServer(m.name, m.link.address.host, m.link.address.port) for m in self.members.values()]

    async def refresh(self) -> None:
        """Bring the figures up to date, without waiting long for a server that is away."""
        with trio.move_on_after(FRESH_WITHIN_S):
            async with trio.open_nursery() as nursery:
                for member in self.members.values():
                    if member.link.ready or not member.link.trouble:
                        nursery.start_soon(self._describe, member)

    async def _poll(self, member: Member) -> None:
        while self.members.get(member.name) is member:
            await self._describe(member)
            await trio.sleep(POLL_S)

    @staticmethod
    async def _describe(member: Member) -> None:
        with contextlib.suppress(OSError):
            member.health = await member.link.call(Describe())
