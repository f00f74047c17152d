"""The file system as a whole: its creation, its id and its block size."""

import contextlib
from collections.abc import Iterator

import msgspec

from pfsfuse.servers.directory import FORMAT_1_ID, draw_id
from pfsfuse.servers.metadata.db.counters import FILE_SYSTEM, counter, set_counter
from pfsfuse.servers.metadata.db.database import BATCH_ROWS, Database
from pfsfuse.servers.metadata.db.store import decode_attributes


@contextlib.contextmanager
def transaction(database: Database) -> Iterator[None]:
    """For work before there is a `Store`, whose own `transaction` also keeps its cache right."""
    database.begin()
    try:
        yield
        database.commit()
    except BaseException:
        with contextlib.suppress(OSError):  # the first failure is the one to report
            database.rollback()
        raise


def exists(database: Database) -> bool:
    return any(database.execute(f"SELECT 1 FROM {table} LIMIT 1") for table in ("counters", "inodes"))


def create(database: Database) -> None:
    with transaction(database):
        set_counter(database, FILE_SYSTEM, draw_id())
    database.sync()


def id_of(database: Database) -> int:
    return counter(database, FILE_SYSTEM, default=FORMAT_1_ID)


def block_size_in_use(database: Database) -> int | None:
    """None if there is no regular file. All have the same, so the first tells."""
    after, query = 0, "SELECT ino, attributes FROM inodes WHERE ino > ? ORDER BY ino LIMIT ?"
    while rows := database.execute(query, (after, BATCH_ROWS)):
        for _, encoded in rows:
            with contextlib.suppress(msgspec.DecodeError, TypeError):  # fsck reports it
                if recipe := decode_attributes(encoded).recipe:
                    return recipe.block_size
        after = rows[-1][0]
    return None
