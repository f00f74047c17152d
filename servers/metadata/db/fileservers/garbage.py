"""The garbage collector's queues: objects to delete, and files whose truncations are still to be sent."""

from collections.abc import Iterable

from pfsfuse.servers.metadata.db.database import Database
from pfsfuse.servers.metadata.db.fileservers.servers import REMOVED


def garbage_on(database: Database, server: str, after: int, limit: int) -> list[int]:
    query = "SELECT object FROM garbage WHERE server = ? AND object > ? ORDER BY object LIMIT ?"
    return [row[0] for row in database.execute(query, (server, after, limit))]


def has_garbage(database: Database, server: str) -> bool:
    return bool(garbage_on(database, server, 0, 1))


def count_garbage(database: Database) -> int:
    return int(database.execute("SELECT count(*) FROM garbage")[0][0])


def remove_garbage(database: Database, server: str, deleted: Iterable[int]) -> None:
    """Inside a transaction. One statement will do unless the queue has other objects between them."""
    if not (deleted := sorted(deleted)):
        return
    span = server, deleted[0], deleted[-1]
    between = "FROM garbage WHERE server = ? AND object >= ? AND object <= ?"
    if [row[0] for row in database.execute(f"SELECT object {between} ORDER BY object", span)] == deleted:
        database.execute(f"DELETE {between}", span)
    else:
        query = "DELETE FROM garbage WHERE server = ? AND object = ?"
        database.execute_many(query, [(server, one) for one in deleted])


def forget_garbage_of_removed_servers(database: Database) -> None:
    for (name,) in database.execute("SELECT name FROM servers WHERE state = ?", (REMOVED,)):
        if has_garbage(database, name):
            database.execute("DELETE FROM garbage WHERE server = ?", (name,))


def truncated_files(database: Database, after: int, limit: int) -> list[int]:
    query = "SELECT ino FROM cuts WHERE ino > ? ORDER BY ino LIMIT ?"
    return [row[0] for row in database.execute(query, (after, limit))]


def forget_truncated_file(database: Database, ino: int) -> None:
    database.execute("DELETE FROM cuts WHERE ino = ?", (ino,))


def is_idle(database: Database) -> bool:
    return not any(database.execute(f"SELECT 1 FROM {table} LIMIT 1") for table in ("garbage", "cuts"))
