"""Connections of a check's own to the file servers, so that its long requests delay nobody else's."""

import errno
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import trio

from pfsfuse.errors import fail
from pfsfuse.protocol.messages.base import Ping, ReplyT, Request
from pfsfuse.rpc.channel import Link
from pfsfuse.rpc.handshake import HANDSHAKE_S
from pfsfuse.rpc.message_sets import DATA
from pfsfuse.servers.metadata.service.context import Parts


class Callers:
    def __init__(self, parts: Parts) -> None:
        self.links: dict[str, Link] = {}
        self.away: dict[str, str] = {}  # why; a server that has been away is not called again
        self._parts = parts
        for name, member in parts.fleet.members.items():
            config = parts.config
            self.links[name] = Link(config, member.link.servers, DATA, config.io_timeout_s)

    @asynccontextmanager
    async def connected(self) -> AsyncIterator[None]:
        async with trio.open_nursery() as nursery:
            async with trio.open_nursery() as greeting:
                for name, link in self.links.items():
                    nursery.start_soon(link.run)
                    greeting.start_soon(self._greet, name)
            yield
            nursery.cancel_scope.cancel()

    async def call(self, name: str, request: Request[ReplyT]) -> ReplyT:
        if name not in self.links:
            # It has joined since the check began, or the cluster does not know it.
            known = name in self._parts.fleet.members
            raise fail(errno.EAGAIN if known else errno.ENXIO, "it is not one of the cluster's file servers")
        link = self.links[name]
        if name not in self.away:
            try:
                return await link.call(request)
            except OSError:
                if not link.trouble:
                    raise
                self.away[name] = link.describe_trouble()
        raise fail(errno.EAGAIN, self.away[name])

    async def _greet(self, name: str) -> None:
        with trio.move_on_after(HANDSHAKE_S):
            try:
                await self.links[name].call(Ping())
                return
            except OSError:
                pass
        self.away[name] = self.links[name].describe_trouble()
