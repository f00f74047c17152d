"""`python -m pfsfuse.servers.metadata.maintenance.backup.restore CONFIG FILE`: what `pfs restore` runs.

Nothing is touched until the backup has been verified and loaded, and what it replaces is kept.
"""

import contextlib
import os
import shutil
import sqlite3
import sys
import time
from datetime import UTC, datetime
from pathlib import Path

from pfsfuse.config import Config, ServerConfig, load_config
from pfsfuse.config.values import format_size
from pfsfuse.errors import UserError
from pfsfuse.protocol.backup_format import BackupReader, Header
from pfsfuse.servers.directory import BlockSizeChanged, claim_directory
from pfsfuse.servers.metadata.db.backends import connect_postgres, mark_postgres, uses_sqlite
from pfsfuse.servers.metadata.db.counters import counter
from pfsfuse.servers.metadata.db.database import FORMAT_VERSION
from pfsfuse.servers.metadata.db.sqlite import FILE_NAME, SqliteDatabase
from pfsfuse.servers.metadata.maintenance.backup.loading import load
from pfsfuse.system.files import sync_directory

CLOCK_SKEW_NS = 60 * 10**9


def main() -> None:
    config_path, backup_path = sys.argv[1:]
    try:
        config = load_config(config_path)
        with open(backup_path, "rb") as file:
            backup = BackupReader(file, backup_path)
            _check_fit(config, backup.header, backup_path)
            (_into_postgres if config.database else _into_sqlite)(config, backup)
    except (UserError, sqlite3.Error) as error:
        sys.exit(str(error))
    except OSError as error:
        sys.exit(f"{error.filename}: {error.strerror}" if error.filename else error.strerror)


def _check_fit(config: Config, header: Header, name: str) -> None:
    if header.cluster != config.cluster:
        raise UserError(f"{name} is a backup of another cluster: {header.cluster!r}, not {config.cluster!r}")
    if header.database_format != FORMAT_VERSION:
        raise UserError(f"{name} holds metadata of format {header.database_format}; upgrade pfsfuse")
    if header.block_size != config.block_bytes:
        raise UserError(f"{name} needs a block_size of {format_size(header.block_size)}")
    if header.taken > time.time_ns() + CLOCK_SKEW_NS:
        raise UserError(f"{name} was taken in this machine's future; set the clock, which new ids depend on")


def _into_sqlite(config: Config, backup: BackupReader) -> None:
    [server] = config.metadata_servers
    directory, draft = server.directory, server.directory / "restoring"
    _claim(config, server)
    shutil.rmtree(draft, ignore_errors=True)
    draft.mkdir()
    try:
        with contextlib.closing(SqliteDatabase(draft)) as database:
            inodes = load(database, backup, _ids_in_sqlite(directory))
        if (draft / f"{FILE_NAME}-wal").exists():  # closing would have emptied the log into the file
            raise UserError(f"there is no room in {directory} for the restored database")
        _hand_over(draft / FILE_NAME, directory)
        _set_sqlite_aside(directory)
        (draft / FILE_NAME).rename(directory / FILE_NAME)
        sync_directory(directory)
    finally:
        shutil.rmtree(draft)
    mark_postgres(directory, used=False)
    print(f"Restored {inodes} inodes into {directory / FILE_NAME}.")


def _into_postgres(config: Config, backup: BackupReader) -> None:
    # Of several servers, the others' directories are on other hosts, and hold nothing.
    servers = config.metadata_servers
    local = [server for server in servers if len(servers) == 1 or uses_sqlite(server.directory)][:1]
    for server in local:
        _claim(config, server)
    with contextlib.closing(connect_postgres(config)) as database:
        if not database.take_lock():
            raise UserError("a metadata server is using the PostgreSQL database; stop them all first")
        used_ids = [_ids_in_sqlite(server.directory) for server in local]
        kept = ""
        database.begin()
        if database.holds_file_system():
            used_ids.append(counter(database, "ids"))
            kept = database.set_aside(f"replaced_{_now()}")
        database.create_tables()
        inodes = load(database, backup, max(used_ids, default=0))
        database.commit()
        if kept:
            print(f"The metadata that was there is in the schema {kept}.")
        for server in local:
            mark_postgres(server.directory, used=True)
            _set_sqlite_aside(server.directory)
    print(f"Restored {inodes} inodes into PostgreSQL.")


def _claim(config: Config, server: ServerConfig) -> None:
    with contextlib.suppress(BlockSizeChanged):  # the server accepts the backup's when it starts
        claim_directory(
            config, server, kind="metadata server", format_version=FORMAT_VERSION, may_format=True
        )


def _ids_in_sqlite(directory: Path) -> int:
    """0 if it cannot tell: the database may be the reason for the restore."""
    if not uses_sqlite(directory):
        return 0
    try:
        with contextlib.closing(
            sqlite3.connect(f"{(directory / FILE_NAME).as_uri()}?mode=ro", uri=True)
        ) as old:
            return int(old.execute("SELECT max(value) FROM counters WHERE name = 'ids'").fetchone()[0] or 0)
    except sqlite3.Error:
        return 0


def _set_sqlite_aside(directory: Path) -> None:
    # The database goes first: after a crash, no server starts on it without its log.
    if files := sorted(directory.glob(f"{FILE_NAME}*")):
        aside = directory / f"replaced-{_now()}"
        aside.mkdir()
        for file in files:
            file.rename(aside / file.name)
        sync_directory(aside)
        sync_directory(directory)
        print(f"The metadata that was there is in {aside}.")


def _hand_over(file: Path, directory: Path) -> None:
    """Make the file durable, and the server's even if root restores it."""
    with file.open("rb") as opened:
        if os.geteuid() == 0:
            owner = directory.stat()
            os.fchown(opened.fileno(), owner.st_uid, owner.st_gid)
        os.fsync(opened.fileno())


def _now() -> str:
    return datetime.now(UTC).strftime("%Y%m%d_%H%M%S_%f")


if __name__ == "__main__":
    main()
