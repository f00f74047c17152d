"""Standing by until PostgreSQL makes this server the active one. A standby does not listen."""

import contextlib
import logging
from typing import TYPE_CHECKING

import trio

from pfsfuse.config import Config, ServerConfig
from pfsfuse.errors import UserError
from pfsfuse.monitoring.metrics import Endpoint
from pfsfuse.servers.metadata.db.engines.backends import (
    HOW_TO_MOVE,
    connect_postgres,
    mark_postgres,
    uses_postgres,
    uses_sqlite,
)
from pfsfuse.servers.metadata.service.metrics import standby_reading
from pfsfuse.system.sd_notify import announce_ready

if TYPE_CHECKING:
    from pfsfuse.servers.metadata.db.engines.postgres import PostgresDatabase

log = logging.getLogger(__name__)
TRIES_PER_LEASE = 30
MAX_PAUSE_S = 0.25


class Standby:
    """Tries, several times a second, to become the active server of a PostgreSQL database.

    Every server with PostgreSQL starts here, and comes back here in a new process image when it is deposed.
    The tries run in a thread, so that the metrics endpoint answers while PostgreSQL is slow.
    """

    def __init__(self, config: Config, server: ServerConfig, *, may_format: bool, patient: bool) -> None:
        """Unless `patient`, a PostgreSQL that is away at the start is an error."""
        if uses_sqlite(server.directory):
            raise UserError(f"the metadata of {server.directory} is in SQLite, not PostgreSQL; {HOW_TO_MOVE}")
        self._config, self._server, self._patient = config, server, patient
        self._is_new = may_format and not uses_postgres(server.directory)
        self._database: PostgresDatabase | None = None
        self._state = ""

    async def until_active(self) -> "PostgresDatabase":
        async with trio.open_nursery() as nursery:
            nursery.start_soon(Endpoint(self._server.metrics).serve, standby_reading)
            while not (database := await trio.to_thread.run_sync(self._try, abandon_on_cancel=True)):
                await trio.sleep(min(self._config.lease_s / TRIES_PER_LEASE, MAX_PAUSE_S))
            nursery.cancel_scope.cancel()
        assert database
        return database

    def _try(self) -> "PostgresDatabase | None":
        try:
            self._database = self._database or connect_postgres(self._config)
            if self._win(self._database):
                return self._database
        except OSError as error:
            if not self._patient:
                raise UserError(error.strerror) from None
            self._enter(logging.WARNING, f"waiting for the database: {error.strerror}")
            if self._database:
                self._database.close()
                self._database = None
            return None
        self._patient = True
        self._enter(logging.INFO, "standing by")
        if len(self._config.metadata_servers) > 1:
            announce_ready()
        return None

    def _win(self, database: "PostgresDatabase") -> bool:
        if not database.holds_file_system():
            if not self._is_new:
                raise UserError("the PostgreSQL database holds no file system; run `pfs restore CONFIG`")
            # Only the first creates one: a standby that is added too early must not serve an empty one.
            if self._server != self._config.metadata_servers[0] or not database.take_lock():
                return False
            database.begin()
            database.create_tables()
            database.commit()
        elif not database.take_lock():
            self._note_use()
            if database.evict_silent_holder():
                log.warning("the active metadata server is silent: ended its session with PostgreSQL")
            return False
        self._note_use()
        return True

    def _note_use(self) -> None:
        with contextlib.suppress(OSError):  # a disk that holds nothing must not prevent a takeover
            mark_postgres(self._server.directory, used=True)
        self._is_new = False

    def _enter(self, level: int, state: str) -> None:
        if state != self._state:
            self._state = state
            log.log(level, "%s", state)
