"""Fills empty tables from a backup, and makes them safe to use beside file servers that have moved on."""

from typing import Any

import msgspec
from msgspec.structs import replace

from pfsfuse.errors import UserError
from pfsfuse.protocol.backup_format import BackupReader
from pfsfuse.protocol.recipe import Truncation
from pfsfuse.servers.metadata.db.counters import (
    IDS,
    REBALANCING,
    RESTORED_GENERATION,
    counter,
    keep_objects,
    set_counter,
)
from pfsfuse.servers.metadata.db.database import SESSION_TABLES, TABLES, Database
from pfsfuse.servers.metadata.db.fileservers.servers import ACTIVE, DRAINING
from pfsfuse.servers.metadata.db.store import decode_attributes, encode_attributes

# Left out, so a truncation waits for the file's first use, and a copy that is in use again by now stays.
DESTRUCTIVE_TABLES = ("cuts", "garbage")


def load(database: Database, backup: BackupReader, used_ids: int) -> int:
    """Inside a transaction. No id above `used_ids` has ever been used. Returns the number of inodes."""
    next_id = backup.header.next_id
    generation = max(used_ids, next_id) + 2  # the one before it is for fsck, and is unused too
    for table, rows in backup.batches():
        if table not in TABLES or any(len(row) != TABLES[table][0].count(",") + 1 for row in rows):
            raise UserError(f"the backup has rows that fit no table: {table!r:.100}")
        if table == "inodes":
            rows = [[ino, _fenced(encoded, generation)] for ino, encoded in rows]
        if rows and table not in (*SESSION_TABLES, *DESTRUCTIVE_TABLES):
            marks = ", ".join([f"({', '.join('?' * len(rows[0]))})"] * len(rows))
            database.execute(f"INSERT INTO {table} VALUES {marks}", [cell for row in rows for cell in row])
    set_counter(database, IDS, max(counter(database, IDS), generation + 1))
    set_counter(database, RESTORED_GENERATION, generation)
    # A move first deletes what its target has of the file, which by now may be the only copy.
    set_counter(database, REBALANCING, 0)
    database.execute("UPDATE servers SET state = ? WHERE state = ?", (ACTIVE, DRAINING))
    keep_objects(database, next_id, generation)
    inodes: int = database.execute("SELECT count(*) FROM inodes")[0][0]
    return inodes


def _fenced(encoded: Any, generation: int) -> Any:
    """Shut out the writers of the old sessions, and hide what lies past the size that the backup knows."""
    try:
        file = decode_attributes(encoded)
    except (msgspec.DecodeError, TypeError):
        return encoded  # fsck reports it, as it did before the backup
    if not file.recipe:
        return encoded
    cuts = *(cut for cut in file.recipe.cuts if cut.size < file.size), Truncation(generation, file.size)
    recipe = replace(file.recipe, generation=generation, cuts=cuts)
    # The version too, or a cache that outlives mounts could take other content for the one it knows.
    return encode_attributes(replace(file, recipe=recipe, version=generation))
