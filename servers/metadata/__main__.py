"""`python -m servers.metadata CONFIG NAME [--format]`"""

import argparse
import contextlib
import logging
import signal
import sqlite3
import sys

import trio

from pfsfuse.config import Config, ServerConfig, load_config
from pfsfuse.errors import UserError
from pfsfuse.logs import setup_logging
from pfsfuse.protocol.listener import Listener
from pfsfuse.protocol.vocabularies import METADATA
from pfsfuse.readiness import announce_ready
from pfsfuse.tuning import tune_process
from servers.directory import claim_directory
from servers.metadata.database import FORMAT_VERSION
from servers.metadata.server import start_server
from servers.metadata.sqlite import SqliteDatabase

log = logging.getLogger(__name__)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m servers.metadata", description="Run a metadata server.")
    parser.add_argument("config", metavar="CONFIG")
    parser.add_argument("name", metavar="NAME")
    parser.add_argument("--format", action="store_true", help="initialise an empty directory")
    options = parser.parse_args()
    setup_logging(options.name)
    tune_process()
    try:
        config = load_config(options.config)
        server = next((server for server in config.metadata_servers if server.name == options.name), None)
        if server is None:
            raise UserError(f"no metadata server is named {options.name!r}")
        trio.run(_serve, config, server, options.format)
    except UserError as error:
        sys.exit(str(error))
    log.info("stopped")


async def _serve(config: Config, server: ServerConfig, may_format: bool) -> None:
    claim_directory(
        config, server, kind="metadata server", format_version=FORMAT_VERSION, may_format=may_format
    )
    listener = Listener(config, server, METADATA)
    try:
        database = SqliteDatabase(server.directory, may_create=may_format)
    except (OSError, sqlite3.Error) as error:
        raise UserError(f"cannot use {server.directory}: {error}") from None
    with contextlib.closing(database), trio.open_signal_receiver(signal.SIGTERM, signal.SIGINT) as signals:
        async with trio.open_nursery() as nursery:
            dispatcher = start_server(config, server.name, database, nursery)
            nursery.start_soon(listener.serve, dispatcher.attend)
            log.info("serving %s on %s", server.directory, server.address)
            announce_ready()
            await anext(signals)
            nursery.cancel_scope.cancel()


if __name__ == "__main__":
    main()
