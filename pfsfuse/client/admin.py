"""A channel for an operator's command: no session, no tokens, and a quick error if the cluster is down."""

import errno
import os
import shlex
from collections.abc import Awaitable, Callable
from typing import TypeVar

import trio

from pfsfuse.config import Config
from pfsfuse.errors import fail
from pfsfuse.rpc.channel import Channel
from pfsfuse.rpc.handshake import HANDSHAKE_S, Refused
from pfsfuse.rpc.message_sets import METADATA

T = TypeVar("T")


def administer(config: Config, work: Callable[[Channel], Awaitable[T]]) -> T:
    """Run `work` with a channel to the active metadata server."""
    return trio.run(_administer, config, work)


def cluster_unreachable(config: Config, channel: Channel) -> OSError:
    """The error for a channel that found no metadata server: the cause, and what to do next."""
    path, directory = (shlex.quote(str(place)) for place in (config.path, config.path.parent))
    if isinstance(channel.unreachable, Refused):
        advice = ""  # a server answered, and the cause has its reason
    elif os.path.exists(config.path.with_name("run") / "lock"):
        advice = f"; start the cluster with: pfs up {directory}"
    else:
        advice = (
            "; check that the address is right and no firewall blocks it, or start the server on its host "
            f"with: pfs serve metadata {path} {channel.name}"
        )
    return fail(errno.EHOSTUNREACH, channel.describe_unreachable() + advice)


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
            raise cluster_unreachable(config, channel)
        result = await work(channel)
        channel.close()
    return result
