"""Streams the tables of a live database as a backup."""

import time
from collections.abc import Awaitable, Callable

from pfsfuse.protocol.backup_format import BackupWriter, Header
from pfsfuse.servers.metadata.db.database import FORMAT_VERSION, SESSION_TABLES, TABLES
from pfsfuse.servers.metadata.db.maintenance.scan import scanning
from pfsfuse.servers.metadata.maintenance.progress_queue import ProgressQueue
from pfsfuse.servers.metadata.service.context import Context


async def backup(context: Context, progress: ProgressQueue) -> None:
    """For `pfs backup`."""
    progress.inodes = await dump(context, time.time_ns(), progress.send)


async def dump(context: Context, taken: int, send: Callable[[bytes], Awaitable[None]]) -> int:
    """Holds every change that any client had answered when it was called. Returns the number of inodes."""
    config, writer, inodes = context.config, BackupWriter(), 0
    async with scanning(context.store, context.requests.recall_all) as scan:
        await send(
            writer.begin(Header(config.cluster, config.block_bytes, FORMAT_VERSION, taken, scan.horizon))
        )
        for table in [table for table in TABLES if table not in SESSION_TABLES]:
            async for rows in scan.rows_of(table):
                inodes += len(rows) if table == "inodes" else 0
                await send(writer.rows(table, rows))
    await send(writer.end())
    return inodes
