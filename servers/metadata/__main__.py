"""`python -m pfsfuse.servers.metadata CONFIG NAME [--format]`"""

import argparse
import contextlib
import errno
import logging
import os
import signal
import sys
from typing import NoReturn

import msgspec
import trio

from pfsfuse.config import Config, ServerConfig, load_config
from pfsfuse.config.model import server_named
from pfsfuse.errors import UserError, first_cause
from pfsfuse.rpc.handshake import ServerIdentity
from pfsfuse.rpc.listener import Listener
from pfsfuse.rpc.message_sets import METADATA
from pfsfuse.servers.directory import METADATA_SERVER, BlockSizeChanged, claim_directory
from pfsfuse.servers.metadata.db import file_system
from pfsfuse.servers.metadata.db.database import FORMAT_VERSION, Database
from pfsfuse.servers.metadata.db.engines.backends import open_sqlite
from pfsfuse.servers.metadata.fileservers.startup import prepare_file_system
from pfsfuse.servers.metadata.server import start_server
from pfsfuse.servers.metadata.service.standby import Standby
from pfsfuse.system.logs import setup_logging
from pfsfuse.system.sd_notify import announce_ready
from pfsfuse.system.tuning import tune_process

log = logging.getLogger(__name__)
DEPOSED = "--deposed"


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m pfsfuse.servers.metadata", description="Run a metadata server."
    )
    parser.add_argument("config", metavar="CONFIG")
    parser.add_argument("name", metavar="NAME")
    parser.add_argument("--format", action="store_true", help="initialise an empty directory")
    parser.add_argument(DEPOSED, action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    setup_logging(options.name)
    tune_process()
    try:
        config = load_config(options.config)
        server = server_named(options.name, config.metadata_servers, "metadata server")
        trio.run(_Program(config, server, options.format, options.deposed).run)
    except Exception as error:  # not except*, which wraps an exit in a group before Python 3.11.4
        cause = first_cause(error)
        if isinstance(cause, msgspec.DecodeError):
            sys.exit(f"an inode in the metadata database is damaged ({cause}); run `pfs restore CONFIG`")
        if isinstance(cause, OSError) and cause.errno in (errno.EIO, errno.ENOSPC):
            sys.exit(cause.strerror)
        if not isinstance(cause, UserError):
            raise
        sys.exit(str(cause))
    log.info("stopped")


class _Program:
    """Claims the directory, waits to be the active server, checks the database, and then serves."""

    def __init__(self, config: Config, server: ServerConfig, may_format: bool, was_deposed: bool) -> None:
        self._config, self._server = config, server
        self._may_format, self._was_deposed = may_format, was_deposed
        self._stopping = False

    async def run(self) -> None:
        token = trio.lowlevel.current_trio_token()

        def stop(*_: object) -> None:
            self._stopping = True  # at once: a frozen server may find itself deposed before the loop turns
            with contextlib.suppress(trio.RunFinishedError):
                token.run_sync_soon(scope.cancel)

        with trio.CancelScope() as scope:
            for number in signal.SIGTERM, signal.SIGINT:
                signal.signal(number, stop)
            await self._serve()

    async def _serve(self) -> None:
        config, server = self._config, self._server
        new_block_size = self._claim_directory()
        with contextlib.closing(await self._open_database()) as database:
            if new_block_size:
                if file_system.block_size_in_use(database) not in (None, config.block_bytes):
                    raise new_block_size
                new_block_size.accept()
            await prepare_file_system(config, database, may_format=self._may_format)
            listener = Listener(config, server, METADATA)
            listener.identity = ServerIdentity(file_system.id_of(database))
            async with trio.open_nursery() as nursery:
                dispatcher = start_server(config, server.name, database, nursery)
                nursery.start_soon(listener.serve, dispatcher.attend)
                log.info(
                    "serving %s on %s", "PostgreSQL" if config.database else server.directory, server.address
                )
                announce_ready()

    def _claim_directory(self) -> BlockSizeChanged | None:
        try:
            claim_directory(
                self._config,
                self._server,
                kind=METADATA_SERVER,
                format_version=FORMAT_VERSION,
                may_format=self._may_format,
            )
        except BlockSizeChanged as change:
            return change
        return None

    async def _open_database(self) -> Database:
        config, server = self._config, self._server
        try:
            if config.database is None:
                return open_sqlite(server.directory, may_create=self._may_format)
            standby = Standby(config, server, may_format=self._may_format, patient=self._was_deposed)
            database = await standby.until_active()
        except OSError as error:
            raise UserError(f"cannot use {server.directory}: {error.strerror}") from None
        database.on_lost = self._start_again
        return database

    def _start_again(self, cause: str) -> NoReturn:
        """Become a new process at once, so that no code runs on to answer from what this one remembers."""
        log.warning("no longer the active metadata server: %s", cause)
        if self._stopping:
            os._exit(0)
        os.execv(sys.executable, sys.orig_argv + [DEPOSED] * (not self._was_deposed))


if __name__ == "__main__":
    main()
