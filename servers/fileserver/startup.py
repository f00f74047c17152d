"""Gets a file server's directory ready: formats a new one, and under --replace sets a damaged store aside."""

import contextlib
import logging
import sqlite3
import time
from pathlib import Path

from msgspec import DecodeError
from msgspec.structs import replace

from pfsfuse.config import Config, ServerConfig
from pfsfuse.errors import UserError
from pfsfuse.servers import directory as directories
from pfsfuse.servers.fileserver.journal import recovery
from pfsfuse.servers.fileserver.store import index
from pfsfuse.servers.fileserver.store.store import Store
from pfsfuse.system.files import sync_directory

log = logging.getLogger(__name__)
ASIDE_PREFIX = "damaged-"
NOT_THE_STORE = {directories.IDENTITY, directories.BACKUPS, *directories.HARMLESS}


def prepare_directory(config: Config, server: ServerConfig, *, may_format: bool, replacing: bool) -> None:
    directory = server.directory
    try:
        fresh = directories.claim_directory(
            config,
            server,
            kind=directories.FILE_SERVER,
            format_version=recovery.FORMAT_VERSION,
            may_format=may_format,
        )
    except directories.BlockSizeChanged as change:
        if recovery.holds_data(directory):
            raise
        change.accept()
        fresh = False
    if replacing and not fresh and (damage := _damage(directory)):
        _set_aside(directory, damage)
    if not recovery.is_formatted(directory):
        if not may_format:
            raise UserError(f"{directory} has no index; start the server with --replace")
        # An earlier start was cut short or the index is lost, and nothing here tells which.
        recovery.format_store(directory, rebuilding=replacing or not fresh)


def open_store(config: Config, server: ServerConfig, *, replacing: bool) -> Store:
    """After `prepare_directory`. It may give the directory a new store id."""
    arguments = server.directory, config.block_bytes, server.capacity_bytes, recovery.boot_id()
    try:
        return recovery.open_store(*arguments)
    except UserError as error:
        if not (replacing and isinstance(error.__context__, index.IndexDamaged | DecodeError)):
            raise
    _set_aside(server.directory, "is damaged")  # in a way that SQLite's own check does not see
    recovery.format_store(server.directory, rebuilding=True)
    return recovery.open_store(*arguments)


def _damage(directory: Path) -> str | None:
    """Only what is certain counts: --replace must not cost an intact store its data."""
    path = directory / index.FILE
    if not path.exists():
        return "is missing"
    try:
        with contextlib.closing(sqlite3.connect(path)) as database:
            if not database.execute("SELECT 1 FROM sqlite_master").fetchone():
                return "is empty"
            [verdict] = database.execute("PRAGMA quick_check(1)").fetchone()
    except sqlite3.DatabaseError as error:
        if error.sqlite_errorcode & 0xFF not in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB):
            raise
        verdict = str(error)
    return None if verdict == "ok" else f"is damaged ({' '.join(verdict.split())})"


def _set_aside(directory: Path, damage: str) -> None:
    """Nothing is deleted: with one replica, these are the only copies."""
    parts = [
        path
        for path in directory.iterdir()
        if path.name not in NOT_THE_STORE and not path.name.startswith(ASIDE_PREFIX)
    ]
    if not parts:
        return
    identity = directories.read_identity(directory)
    directories.save_identity(directory, replace(identity, store=directories.draw_id()))
    aside = directory / f"{ASIDE_PREFIX}{time.strftime('%Y%m%d_%H%M%S', time.gmtime())}"
    aside.mkdir(exist_ok=True)
    # The index goes first, so that after a crash no server starts on half a store.
    for path in sorted(parts, key=lambda path: path.name != index.FILE):
        path.rename(aside / path.name)
    sync_directory(aside)
    sync_directory(directory)
    log.warning(
        "%s %s: starting empty; the old store is in %s until you delete it", index.FILE, damage, aside
    )
