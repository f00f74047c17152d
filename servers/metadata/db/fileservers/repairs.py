"""The `repairs` table: ranges of blocks on which a file's replicas may differ."""

from collections.abc import Iterable
from typing import NamedTuple

from pfsfuse.protocol.ranges import INFINITY
from pfsfuse.servers.metadata.db.database import Database


class Repair(NamedTuple):
    start: int
    stop: int  # INFINITY: anything in the file may differ
    noted: int  # an id from when it was last recorded, so later records compare greater


def count_files(database: Database) -> int:
    count: int = database.execute("SELECT count(DISTINCT ino) FROM repairs")[0][0]
    return count


def files_after(database: Database, ino: int, noted_after: int, limit: int) -> list[int]:
    query = "SELECT DISTINCT ino FROM repairs WHERE ino > ? AND noted > ? ORDER BY ino LIMIT ?"
    return [row[0] for row in database.execute(query, (ino, noted_after, limit))]


def of_file(
    database: Database, ino: int, after: tuple[int, int] = (0, -1), noted_after: int = 0, limit: int = 1
) -> list[Repair]:
    """In order of (start, stop), from behind `after`."""
    query = (
        "SELECT start, stop, noted FROM repairs WHERE ino = ? AND (start, stop) > (?, ?) AND noted > ?"
        " ORDER BY start, stop LIMIT ?"
    )
    return [Repair(*row) for row in database.execute(query, (ino, *after, noted_after, limit))]


def is_whole_file_noted(database: Database, ino: int) -> bool:
    return bool(database.execute("SELECT 1 FROM repairs WHERE ino = ? AND stop = ?", (ino, INFINITY)))


def is_any_whole_file_noted(database: Database, noted_after: int) -> bool:
    query = "SELECT 1 FROM repairs WHERE noted > ? AND stop = ? LIMIT 1"
    return bool(database.execute(query, (noted_after, INFINITY)))


def note_again(database: Database, ino: int, noted: int) -> None:
    """Makes a repair that is under way leave the file's rows in place."""
    database.execute("UPDATE repairs SET noted = ? WHERE ino = ?", (noted, ino))


def remove(database: Database, ino: int, repairs: Iterable[Repair]) -> None:
    """A row that was noted again since it was read stays."""
    for repair in repairs:
        query = "DELETE FROM repairs WHERE ino = ? AND start = ? AND stop = ? AND noted = ?"
        database.execute(query, (ino, *repair))


def remove_file(database: Database, ino: int) -> None:
    database.execute("DELETE FROM repairs WHERE ino = ?", (ino,))
