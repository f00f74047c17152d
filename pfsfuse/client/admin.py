"""A channel for an operator's command: no session, no tokens, and no patience with a server that is down."""

import errno
from collections.abc import Awaitable, Callable
from typing import TypeVar

import trio

from pfsfuse.config import Config
from pfsfuse.errors import fail
from pfsfuse.rpc.channel import Channel
from pfsfuse.rpc.handshake import HANDSHAKE_S
from pfsfuse.rpc.message_sets import METADATA

T = TypeVar("T")


def administer(config: Config, work: Callable[[Channel], Awaitable[T]]) -> T:
    """Run `work` with a channel to the active metadata server."""
    return trio.run(_administer, config, work)


async def _administer(config: Config, work: Callable[[Channel], Awaitable[T]]) -> T:
    servers = [(server.name, server.address) for server in config.metadata_servers]
    channel = Channel(config, servers, METADATA, config.io_timeout_s)
    async with trio.open_nursery() as nursery:
        nursery.start_soon(channel.run)
        channel.probe()
        with trio.move_on_after(HANDSHAKE_S * len(servers)):
            while not (channel.ready or (channel.unreachable and len(servers) == 1)):
                await trio.sleep(0.005)
        if not channel.ready:
            raise fail(errno.EHOSTUNREACH, channel.describe_unreachable())
        result = await work(channel)
        channel.close()
    return result
