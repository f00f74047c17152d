"""Streams the tables of a live database as a backup."""

import time

from pfsfuse.protocol.backup_format import BackupWriter, Header
from pfsfuse.servers.metadata.db.database import FORMAT_VERSION, SESSION_TABLES, TABLES
from pfsfuse.servers.metadata.maintenance.progress_queue import ProgressQueue
from pfsfuse.servers.metadata.maintenance.scan import scanning
from pfsfuse.servers.metadata.service.context import Context


async def backup(context: Context, progress_queue: ProgressQueue) -> None:
    config, writer = context.config, BackupWriter()
    with scanning(context.store) as scan:
        header = Header(config.cluster, config.block_bytes, FORMAT_VERSION, time.time_ns(), scan.horizon)
        await progress_queue.send(writer.begin(header))
        for table in [table for table in TABLES if table not in SESSION_TABLES]:
            async for rows in scan.batches(f"SELECT * FROM {table}"):
                progress_queue.inodes += len(rows) if table == "inodes" else 0
                await progress_queue.send(writer.rows(table, rows))
    await progress_queue.send(writer.end())
