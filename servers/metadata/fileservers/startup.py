"""What is asked of the file servers before a metadata server runs: at its start, and by a restore."""

import contextlib
import logging
import time
from collections.abc import AsyncIterator, Iterable

import trio

from pfsfuse.config import Config
from pfsfuse.errors import UserError
from pfsfuse.protocol.messages.data import ListObjects
from pfsfuse.protocol.ranges import INFINITY
from pfsfuse.rpc.channel import Channel
from pfsfuse.rpc.handshake import HANDSHAKE_S
from pfsfuse.rpc.message_sets import DATA
from pfsfuse.servers.metadata.db import file_system
from pfsfuse.servers.metadata.db.counters import IDS, counter, keep_objects, set_counter
from pfsfuse.servers.metadata.db.database import Database

log = logging.getLogger(__name__)
MAX_DELAY_S = 0.3  # that a frozen file server adds to a restart or a takeover
# The database that knew the last id may be gone, but no cluster draws ids faster than this clock does.
ID_CLOCK_START_NS = 1_735_689_600 * 10**9  # 2025; inode numbers stay below 2**53 until 2061
NS_PER_ID = 128


async def prepare_file_system(config: Config, database: Database, *, may_format: bool) -> None:
    """Create the file system if it is new, and make sure that its ids name nobody else's objects."""
    if file_system.exists(database):
        await _skip_used_ids(config, database)
        return
    if not may_format:
        raise UserError("the metadata database holds no file system; run `pfs restore CONFIG`")
    async with reachable_file_servers(config, HANDSHAKE_S) as channels:
        in_use = [channel.name for channel in channels if channel.peer.file_system]
    if in_use:
        raise UserError(
            f"will not format: a file system has its data on {', '.join(in_use)}. To get it back, run "
            "`pfs restore CONFIG`; to start anew, empty every file server's directory"
        )
    file_system.create(database)


@contextlib.asynccontextmanager
async def reachable_file_servers(config: Config, within_s: float) -> AsyncIterator[list[Channel]]:
    """Channels to those of the configuration's file servers that answer in time."""
    channels = [
        Channel(config, [(s.name, s.address)], DATA, config.io_timeout_s) for s in config.file_servers
    ]
    async with trio.open_nursery() as nursery:
        for channel in channels:
            nursery.start_soon(channel.run)
            channel.probe()
        with trio.move_on_after(within_s):
            while not all(channel.ready or channel.unreachable for channel in channels):
                await trio.sleep(0.002)
        yield [channel for channel in channels if channel.ready]
        nursery.cancel_scope.cancel()


def id_by_clock() -> int:
    return (time.time_ns() - ID_CLOCK_START_NS) // NS_PER_ID


async def highest_object(channels: Iterable[Channel], at_least: int) -> int:
    """The highest object id on any of them, or `at_least`. Usually one request to each."""
    for channel in channels:
        limit = INFINITY  # it has no object above this
        after = at_least
        while at_least < limit:
            if found := (await channel.call(ListObjects(after))).objects:
                at_least = found[-1]
            else:
                limit = after
            after = (at_least + limit) // 2
    return at_least


async def _skip_used_ids(config: Config, database: Database) -> None:
    """Catches a database that was put back from an old copy, without `pfs restore`."""
    last_id = highest = max(counter(database, IDS) - 1, 0)
    with trio.move_on_after(MAX_DELAY_S) as delay:
        async with reachable_file_servers(config, MAX_DELAY_S / 2) as channels:
            for channel in channels:
                is_ours = channel.peer.file_system == file_system.id_of(database)
                with contextlib.suppress(OSError):
                    if is_ours and (await channel.call(ListObjects(highest))).objects:
                        delay.deadline += HANDSHAKE_S
                        highest = await highest_object([channel], highest + 1)
    if highest > last_id:
        log.error("the file servers hold objects that are newer than this database; run `pfs restore CONFIG`")
        next_id = max(highest + 1, id_by_clock())
        with file_system.transaction(database):
            keep_objects(database, 0, next_id)
            set_counter(database, IDS, next_id)
        database.sync()
