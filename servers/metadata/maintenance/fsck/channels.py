"""Connections of a check's own to the file servers, so that its long requests delay nobody else's."""

import errno
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import trio

from pfsfuse.errors import fail
from pfsfuse.protocol.messages.base import Ping, ReplyT, Request
from pfsfuse.rpc.channel import Channel
from pfsfuse.rpc.handshake import HANDSHAKE_S, Refused
from pfsfuse.rpc.message_sets import DATA
from pfsfuse.servers.metadata.fileservers.registry import Member
from pfsfuse.servers.metadata.service.context import Context


class EnrolledChannel(Channel):
    """Talks only to the store that the registry has enrolled under the name."""

    def __init__(self, context: Context, member: Member) -> None:
        super().__init__(context.config, member.channel.servers, DATA, context.config.io_timeout_s)
        self._registry, self._member = context.registry, member

    async def greet(self) -> None:
        if self.peer.store != self._registry.store_of(self.name):
            cause = self._member.channel.unreachable
            raise Refused(str(cause) if isinstance(cause, Refused) else "its store is not enrolled yet")


class CheckChannels:
    """A channel to each file server, for the length of one check."""

    def __init__(self, context: Context) -> None:
        self.by_name: dict[str, Channel] = {}
        self.away: dict[str, str] = {}  # why; a server that has been away is not called again
        self._context = context
        for name, member in context.registry.members.items():
            self.by_name[name] = EnrolledChannel(context, member)

    @asynccontextmanager
    async def connected(self, *, wait_for_all: bool = True) -> AsyncIterator[None]:
        async with trio.open_nursery() as nursery:
            async with trio.open_nursery() as greeting:
                for name, channel in self.by_name.items():
                    nursery.start_soon(channel.run)
                    if wait_for_all:
                        greeting.start_soon(self._greet, name)
            yield
            nursery.cancel_scope.cancel()

    async def call(self, name: str, request: Request[ReplyT]) -> ReplyT:
        if name not in self.by_name:
            # It has joined since the check began, or the cluster does not know it.
            known = name in self._context.registry.members
            raise fail(errno.EAGAIN if known else errno.ENXIO, "it is not one of the cluster's file servers")
        channel = self.by_name[name]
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
                await self.by_name[name].call(Ping())
                return
            except OSError:
                pass
        self.away[name] = self.by_name[name].describe_unreachable()
