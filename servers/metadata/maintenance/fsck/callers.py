"""Connections of a check's own to the file servers, so that its long requests delay nobody else's."""

import errno
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import trio

from pfsfuse.errors import fail
from pfsfuse.protocol.messages.base import Ping, ReplyT, Request
from pfsfuse.rpc.channel import Channel
from pfsfuse.rpc.handshake import HANDSHAKE_S
from pfsfuse.rpc.message_sets import DATA
from pfsfuse.servers.metadata.service.context import Context


class Callers:
    def __init__(self, context: Context) -> None:
        self.channels: dict[str, Channel] = {}
        self.away: dict[str, str] = {}  # why; a server that has been away is not called again
        self._context = context
        for name, member in context.registry.members.items():
            config = context.config
            self.channels[name] = Channel(config, member.channel.servers, DATA, config.io_timeout_s)

    @asynccontextmanager
    async def connected(self) -> AsyncIterator[None]:
        async with trio.open_nursery() as nursery:
            async with trio.open_nursery() as greeting:
                for name, channel in self.channels.items():
                    nursery.start_soon(channel.run)
                    greeting.start_soon(self._greet, name)
            yield
            nursery.cancel_scope.cancel()

    async def call(self, name: str, request: Request[ReplyT]) -> ReplyT:
        if name not in self.channels:
            # It has joined since the check began, or the cluster does not know it.
            known = name in self._context.registry.members
            raise fail(errno.EAGAIN if known else errno.ENXIO, "it is not one of the cluster's file servers")
        channel = self.channels[name]
        if name not in self.away:
            try:
                return await channel.call(request)
            except OSError:
                if not channel.unreachable:
                    raise
                self.away[name] = channel.describe_unreachable()
        raise fail(errno.EAGAIN, self.away[name])

    async def _greet(self, name: str) -> None:
        with trio.move_on_after(HANDSHAKE_S):
            try:
                await self.channels[name].call(Ping())
                return
            except OSError:
                pass
        self.away[name] = self.channels[name].describe_unreachable()
