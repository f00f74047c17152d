"""Which database a metadata server's directory belongs to, and loading the optional one.

A server must never start on an empty or a stale database: its ids would name other files' objects.
"""

import errno
import importlib.util
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

from pfsfuse.config import Config
from pfsfuse.errors import UserError, fail
from pfsfuse.servers.metadata.db.engines.sqlite import FILE_NAME, SqliteDatabase
from pfsfuse.system.files import sync_directory

if TYPE_CHECKING:
    from pfsfuse.servers.metadata.db.engines.postgres import PostgresDatabase

POSTGRES_MARK = "postgresql"  # an empty file, in the directory of a server that has used PostgreSQL
HOW_TO_MOVE = "move it with pfs backup and pfs restore"


def open_sqlite(directory: Path, *, may_create: bool) -> SqliteDatabase:
    if uses_postgres(directory):
        raise UserError(f"the metadata of {directory} is in PostgreSQL, not SQLite; {HOW_TO_MOVE}")
    if not (may_create or uses_sqlite(directory)):
        raise UserError(f"{directory / FILE_NAME} is missing; run `pfs restore CONFIG`")
    return SqliteDatabase(directory)


def connect_postgres(config: Config) -> "PostgresDatabase":
    if importlib.util.find_spec("psycopg") is None:
        raise UserError("a PostgreSQL database needs psycopg: pip install 'psycopg[binary]'")
    from pfsfuse.servers.metadata.db.engines.postgres import PostgresDatabase

    return PostgresDatabase(config, _raise_lost)


def uses_sqlite(directory: Path) -> bool:
    return (directory / FILE_NAME).exists()


def uses_postgres(directory: Path) -> bool:
    return (directory / POSTGRES_MARK).exists()


def mark_postgres(directory: Path, *, used: bool) -> None:
    if used == uses_postgres(directory):
        return
    if used:
        (directory / POSTGRES_MARK).touch()
    else:
        (directory / POSTGRES_MARK).unlink()
    sync_directory(directory)


def _raise_lost(cause: str) -> NoReturn:
    raise fail(errno.EIO, f"lost the connection to PostgreSQL: {cause}")
