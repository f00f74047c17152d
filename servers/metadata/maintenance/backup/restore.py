"""`python -m pfsfuse.servers.metadata.maintenance.backup.restore CONFIG [FILE]`, run by `pfs restore`.

Nothing is touched until the backup has been verified and loaded, and what it replaces is kept.
"""

import contextlib
import os
import shutil
import sys
import tempfile
import time
from datetime import UTC, datetime
from pathlib import Path
from typing import BinaryIO

import trio

from pfsfuse.config import Config, ServerConfig, load_config
from pfsfuse.config.values import format_size
from pfsfuse.errors import UserError, first_cause
from pfsfuse.protocol.backup_format import BackupReader, Header
from pfsfuse.rpc.handshake import HANDSHAKE_S
from pfsfuse.servers.directory import METADATA_SERVER, BlockSizeChanged, claim_directory
from pfsfuse.servers.metadata.db.counters import IDS, counter
from pfsfuse.servers.metadata.db.database import FORMAT_VERSION
from pfsfuse.servers.metadata.db.engines.backends import connect_postgres, mark_postgres, uses_sqlite
from pfsfuse.servers.metadata.db.engines.sqlite import FILE_NAME, SqliteDatabase, next_id_in
from pfsfuse.servers.metadata.db.file_system import transaction
from pfsfuse.servers.metadata.db.maintenance.load import load
from pfsfuse.servers.metadata.fileservers.startup import highest_object, id_by_clock, reachable_file_servers
from pfsfuse.servers.metadata.maintenance.backup.newest import fetch_newest
from pfsfuse.system.files import sync_directory

CLOCK_SKEW_NS = 60 * 10**9


def main() -> None:
    config_path, *given = sys.argv[1:]
    name = given[0] if given else None
    try:
        config = load_config(config_path)
        with open(name, "rb") if name else tempfile.TemporaryFile() as file:
            backup, used_ids = trio.run(_consult_file_servers, config, file, name)
            _check_fit(config, backup.header, name or "the backup")
            (_into_postgres if config.database else _into_sqlite)(config, backup, used_ids)
    except Exception as error:
        if isinstance(cause := first_cause(error), OSError):
            sys.exit(f"{cause.filename}: {cause.strerror}" if cause.filename else cause.strerror)
        if not isinstance(cause, UserError):
            raise
        sys.exit(str(cause))


async def _consult_file_servers(config: Config, file: BinaryIO, name: str | None) -> tuple[BackupReader, int]:
    """The backup, and the highest id that may be in use. The clock stands in for servers that are down."""
    async with reachable_file_servers(config, HANDSHAKE_S) as channels:
        backup = BackupReader(file, name) if name else await fetch_newest(config, channels, file)
        return backup, await highest_object(channels, max(id_by_clock(), 0))


def _check_fit(config: Config, header: Header, name: str) -> None:
    if header.cluster != config.cluster:
        raise UserError(f"{name} is a backup of another cluster: {header.cluster!r}, not {config.cluster!r}")
    if header.database_format > FORMAT_VERSION:
        raise UserError(f"{name} holds metadata of format {header.database_format}; upgrade pfsfuse")
    if header.block_size != config.block_bytes:
        raise UserError(f"{name} needs a block_size of {format_size(header.block_size)}")
    if header.taken > time.time_ns() + CLOCK_SKEW_NS:
        raise UserError(f"{name} was taken in this machine's future; set the clock, which new ids depend on")


def _into_sqlite(config: Config, backup: BackupReader, used_ids: int) -> None:
    [server] = config.metadata_servers
    directory, draft = server.directory, server.directory / "restoring"
    _claim(config, server)
    shutil.rmtree(draft, ignore_errors=True)
    draft.mkdir()
    try:
        with contextlib.closing(SqliteDatabase(draft)) as database, transaction(database):
            inodes = load(database, backup, max(used_ids, next_id_in(directory)))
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


def _into_postgres(config: Config, backup: BackupReader, used_ids: int) -> None:
    # Of several servers, the others' directories are on other hosts, and hold nothing.
    servers = config.metadata_servers
    local = [server for server in servers if len(servers) == 1 or uses_sqlite(server.directory)][:1]
    for server in local:
        _claim(config, server)
    with contextlib.closing(connect_postgres(config)) as database:
        if not database.take_lock():
            raise UserError("a metadata server is using the PostgreSQL database; stop them all first")
        used_ids = max([used_ids, *(next_id_in(server.directory) for server in local)])
        kept = ""
        database.begin()
        if database.holds_file_system():
            used_ids = max(used_ids, counter(database, IDS))
            kept = database.set_aside(f"replaced_{_now()}")
        database.create_tables()
        inodes = load(database, backup, used_ids)
        database.commit()
        if kept:
            print(f"The metadata that was there is in the schema {kept}.")
        for server in local:
            mark_postgres(server.directory, used=True)
            _set_sqlite_aside(server.directory)
    print(f"Restored {inodes} inodes into PostgreSQL.")


def _claim(config: Config, server: ServerConfig) -> None:
    with contextlib.suppress(BlockSizeChanged):  # the server accepts the backup's when it starts
        claim_directory(config, server, kind=METADATA_SERVER, format_version=FORMAT_VERSION, may_format=True)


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
