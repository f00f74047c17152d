"""A link for an operator's command: no session, no tokens, and no patience with a server that is down."""

import errno
from collections.abc import Awaitable, Callable
from typing import TypeVar

import trio

from pfsfuse.config import Config
from pfsfuse.errors import fail
from pfsfuse.rpc.channel import Link
from pfsfuse.rpc.handshake import HANDSHAKE_S
from pfsfuse.rpc.message_sets import METADATA

T = TypeVar("T")


def administer(config: Config, work: Callable[[Link], Awaitable[T]]) -> T:
    """Run `work` with a link to the active metadata server."""
    return trio.run(_administer, config, work)


async def _administer(config: Config, work: Callable[[Link], Awaitable[T]]) -> T:
    servers = [(server.name, server.address) for server in config.metadata_servers]
    link = Link(config, servers, METADATA, config.io_timeout_s)
    async with trio.open_nursery() as nursery:
        nursery.start_soon(link.run)
        link.probe()
        with trio.move_on_after(HANDSHAKE_S * len(servers)):
            while not (link.ready or (link.trouble and len(servers) == 1)):
                await trio.sleep(0.005)
        if not link.ready:
            raise fail(errno.EHOSTUNREACH, link.describe_trouble())
        result = await work(link)
        link.close()
    return result
