"""`python -m pfsfuse.servers.fileserver CONFIG NAME [--format] [--replace]`"""

import argparse
import errno
import logging
import signal
import sqlite3
import sys
from functools import partial

import msgspec
import trio

from pfsfuse.config import Config, ServerConfig, load_config
from pfsfuse.config.model import server_named
from pfsfuse.errors import UserError, fail
from pfsfuse.monitoring.metrics import Endpoint, Reading, file_server_metrics
from pfsfuse.monitoring.problems import file_server_problems
from pfsfuse.protocol.messages.stores import Enrol
from pfsfuse.rpc.handshake import ServerIdentity
from pfsfuse.rpc.listener import Listener
from pfsfuse.rpc.message_sets import DATA
from pfsfuse.servers.directory import read_identity, save_identity
from pfsfuse.servers.fileserver import startup
from pfsfuse.servers.fileserver.backups import BackupFolder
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
    parser.add_argument(
        "--replace", action="store_true", help="start empty, in place of a lost or damaged store"
    )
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
        startup.prepare_directory(config, server, may_format=may_format, replacing=replace)
        listener = Listener(config, server, DATA)
        endpoint = Endpoint(server.metrics)
        store = startup.open_store(config, server, replacing=replace)
        identity = read_identity(server.directory)
        listener.identity = ServerIdentity(identity.file_system, identity.store, replace)
    except (OSError, sqlite3.Error) as error:
        raise UserError(f"cannot use {server.directory}: {error}") from None
    trio.run(_serve, config, server, listener, endpoint, store)
    try:
        recovery.close_store(store)
    except OSError as error:
        raise UserError(f"{server.name} stopped without putting everything on disk: {error}") from None
    log.info("stopped")


async def _serve(
    config: Config, server: ServerConfig, listener: Listener, endpoint: Endpoint, store: Store
) -> None:
    with trio.open_signal_receiver(signal.SIGTERM, signal.SIGINT) as signals:
        async with trio.open_nursery() as nursery:
            checkpointer = Checkpointer(store)
            handlers = Handlers(store, checkpointer, ReplicaPull(config, store, checkpointer, nursery))
            handlers.route(Enrol, partial(_enrol, server, listener, handlers))
            BackupFolder(server.directory, handlers)
            nursery.start_soon(checkpointer.run)
            nursery.start_soon(listener.serve, lambda peer: Session(handlers, checkpointer, peer).run())
            nursery.start_soon(endpoint.serve, lambda: _reading(server.name, handlers))
            log.info("serving %s on %s", server.directory, server.address)
            announce_ready()
            await anext(signals)
            nursery.cancel_scope.cancel()


async def _enrol(server: ServerConfig, listener: Listener, handlers: Handlers, request: Enrol) -> None:
    if listener.identity.file_system not in (0, request.file_system):
        raise fail(errno.EEXIST, "this store belongs to another file system")
    if not listener.identity.file_system:
        identity = read_identity(server.directory)
        identity.file_system = request.file_system
        save_identity(server.directory, identity)
        listener.identity = msgspec.structs.replace(listener.identity, file_system=request.file_system)
    if request.rebuild:
        await handlers.begin_rebuild()


def _reading(name: str, handlers: Handlers) -> Reading:
    health = handlers.health()
    return Reading(list(file_server_metrics("fileserver", name, health)), file_server_problems(name, health))


if __name__ == "__main__":
    main()
