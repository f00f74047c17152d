"""Streams the tables of a live database as a backup."""

import time

from pfsfuse.protocol.backup_format import BackupWriter, Header
from pfsfuse.servers.metadata.db.database import FORMAT_VERSION, SESSION_TABLES, TABLES
from pfsfuse.servers.metadata.maintenance.progress_queue import Outbox
from pfsfuse.servers.metadata.maintenance.scan import scanning
from pfsfuse.servers.metadata.service.context import Parts


async def backup(parts: Parts, outbox: Outbox) -> None:
    config, writer = parts.config, BackupWriter()
    with scanning(parts.store) as scan:
        header = Header(config.cluster, config.block_bytes, FORMAT_VERSION, time.time_ns(), scan.horizon)
        await outbox.send(writer.begin(header))
        for table in [table for table in TABLES if table not in SESSION_TABLES]:
            async for rows in scan.batches(f"SELECT * FROM {table}"):
                outbox.inodes += len(rows) if table == "inodes" else 0
                await outbox.send(writer.rows(table, rows))
    await outbox.send(writer.end())
