"""Collects, in the background, the objects and inodes that a crash or a full disk left behind."""

import logging
import sqlite3
from contextlib import closing

import trio

from pfsfuse.errors import first_cause
from pfsfuse.servers.metadata.db.database import BATCH_ROWS
from pfsfuse.servers.metadata.db.maintenance.live import unnamed_inodes
from pfsfuse.servers.metadata.db.maintenance.scratch import ScratchDatabase
from pfsfuse.servers.metadata.maintenance.fsck.channels import CheckChannels
from pfsfuse.servers.metadata.maintenance.fsck.orphans import find_orphans
from pfsfuse.servers.metadata.service.context import Context

log = logging.getLogger(__name__)
FIRST_AFTER_LEASES = 4
EVERY_LEASES = 40
REST_PER_WORK = 100


async def collect_for_ever(context: Context) -> None:
    lease_s = context.config.lease_s
    await trio.sleep(FIRST_AFTER_LEASES * lease_s)
    while True:
        started_at = trio.current_time()
        try:
            await _free_inodes(context)
            await _collect_objects(context)
        except* (OSError, sqlite3.OperationalError) as errors:
            log.info("could not look for orphaned objects: %s", first_cause(errors))
        except* Exception:  # such as an inode that cannot be read, which must not end the server
            log.exception("could not look for orphaned objects")
        await trio.sleep(max(EVERY_LEASES * lease_s, REST_PER_WORK * (trio.current_time() - started_at)))


async def _free_inodes(context: Context) -> None:
    after = 0
    while inodes := unnamed_inodes(context.store.database, after, BATCH_ROWS):
        context.requests.reap(inodes)
        after = inodes[-1]
        await trio.lowlevel.checkpoint()


async def _collect_objects(context: Context) -> None:
    channels = CheckChannels(context)
    with closing(ScratchDatabase()) as scratch:
        await scratch.take(context.store, context.requests.recall_all, objects_only=True)
        async with channels.connected():
            orphans = await find_orphans(context.store, scratch, channels)
        if orphans.from_the_future:
            orphans.keep_all()
            log.error("the file servers hold objects that are newer than this database; restore a backup")
        elif orphans.are_certain:
            if count := await orphans.discard(kept=False):
                log.info("deleting %d orphaned objects", count)
            if count := sum((await orphans.count(kept=True)).values()):
                log.info("keeping %d objects that are newer than the restored backup; see pfs fsck", count)
