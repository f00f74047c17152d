"""`python -m pfsfuse.servers.fileserver CONFIG NAME [--format] [--replace]`"""

import argparse
import logging
import signal
import sqlite3
import sys

import trio

from pfsfuse.config import Config, ServerConfig, load_config
from pfsfuse.config.model import server_named
from pfsfuse.errors import UserError
from pfsfuse.monitoring.metrics import Endpoint, Reading, file_server_metrics
from pfsfuse.monitoring.problems import file_server_problems
from pfsfuse.rpc.listener import Listener
from pfsfuse.rpc.message_sets import DATA
from pfsfuse.servers.directory import BlockSizeChanged, claim_directory
from pfsfuse.servers.fileserver.connection import Session
from pfsfuse.servers.fileserver.handlers import Handlers
from pfsfuse.servers.fileserver.journal import recovery
from pfsfuse.servers.fileserver.journal.checkpointer import Checkpointer
from pfsfuse.servers.fileserver.replica_pull import ReplicaPull
from pfsfuse.servers.fileserver.store.store import Store
from pfsfuse.system.logs import setup_logging
from pfsfuse.system.sd_notify import announce_ready
from pfsfuse.system.tuning import tune_process

log = logging.getLogger(__name__)


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m pfsfuse.servers.fileserver", description="Run one file server."
    )
    parser.add_argument("config", metavar="CONFIG")
    parser.add_argument("name", metavar="NAME")
    parser.add_argument("--format", action="store_true", help="initialise an empty directory")
    parser.add_argument("--replace", action="store_true", help="start empty, in place of a disk that is gone")
    options = parser.parse_args()
    setup_logging(options.name)
    tune_process()
    try:
        config = load_config(options.config)
        server = server_named(options.name, config.file_servers, "file server")
        _run(config, server, options.format or options.replace, options.replace)
    except UserError as error:
        sys.exit(str(error))


def _run(config: Config, server: ServerConfig, may_format: bool, replace: bool) -> None:
    try:
        _prepare_directory(config, server, may_format, replace)
        listener = Listener(config, server, DATA)
        endpoint = Endpoint(server.metrics)
        store = recovery.open_store(
            server.directory, config.block_bytes, server.capacity_bytes, recovery.boot_id()
        )
    except (OSError, sqlite3.Error) as error:
        raise UserError(f"cannot use {server.directory}: {error}") from None
    trio.run(_serve, config, server, listener, endpoint, store)
    try:
        recovery.close_store(store)
    except OSError as error:
        raise UserError(f"{server.name} stopped without putting everything on disk: {error}") from None
    log.info("stopped")


def _prepare_directory(config: Config, server: ServerConfig, may_format: bool, replace: bool) -> None:
    directory = server.directory
    try:
        fresh = claim_directory(
            config, server, kind="file server", format_version=recovery.FORMAT_VERSION, may_format=may_format
        )
    except BlockSizeChanged as change:
        if recovery.holds_data(directory):
            raise
        change.accept()
        fresh = False
    if not recovery.is_formatted(directory):
        if not may_format:
            raise UserError(f"{directory} has no index; empty it and start with --replace")
        # An earlier start was cut short or the index is lost, and nothing here tells which.
        recovery.format_store(directory, rebuilding=replace or not fresh)


async def _serve(
    config: Config, server: ServerConfig, listener: Listener, endpoint: Endpoint, store: Store
) -> None:
    with trio.open_signal_receiver(signal.SIGTERM, signal.SIGINT) as signals:
        async with trio.open_nursery() as nursery:
            checkpointer = Checkpointer(store)
            handlers = Handlers(store, checkpointer, ReplicaPull(config, store, checkpointer, nursery))
            nursery.start_soon(checkpointer.run)
            nursery.start_soon(listener.serve, lambda peer: Session(handlers, checkpointer, peer).run())
            nursery.start_soon(endpoint.serve, lambda: _reading(server.name, handlers))
            log.info("serving %s on %s", server.directory, server.address)
            announce_ready()
            await anext(signals)
            nursery.cancel_scope.cancel()


def _reading(name: str, handlers: Handlers) -> Reading:
    health = handlers.health()
    return Reading(list(file_server_metrics("fileserver", name, health)), file_server_problems(name, health))


if __name__ == "__main__":
    main()
