"""Puts the parts of the metadata server together."""

import os
import time

import trio

from pfsfuse.config import Config
from pfsfuse.monitoring.metrics import Endpoint
from pfsfuse.servers.metadata.db.database import Database
from pfsfuse.servers.metadata.db.store import Store
from pfsfuse.servers.metadata.fileservers.garbage_collector import GarbageCollector
from pfsfuse.servers.metadata.fileservers.placement import Placement
from pfsfuse.servers.metadata.fileservers.registry import ServerRegistry
from pfsfuse.servers.metadata.maintenance.jobs import start_maintenance
from pfsfuse.servers.metadata.namespace.directories import Directories
from pfsfuse.servers.metadata.namespace.files import Files
from pfsfuse.servers.metadata.replication.start import start_replication
from pfsfuse.servers.metadata.service.context import Context
from pfsfuse.servers.metadata.service.fencing import Fencing
from pfsfuse.servers.metadata.service.metrics import metadata_reading
from pfsfuse.servers.metadata.service.requests import Requests
from pfsfuse.servers.metadata.service.sessions import Sessions
from pfsfuse.servers.metadata.service.status import StatusReports
from pfsfuse.servers.metadata.tokens.dispatcher import Dispatcher
from pfsfuse.servers.metadata.tokens.file_locks import FileLocks
from pfsfuse.servers.metadata.tokens.glances import Glances
from pfsfuse.servers.metadata.tokens.manager import TokenManager
from pfsfuse.servers.metadata.tokens.size_queries import SizeQueries


def start_server(config: Config, name: str, database: Database, nursery: trio.Nursery) -> Dispatcher:
    endpoint = Endpoint(next(server.metrics for server in config.metadata_servers if server.name == name))
    store = Store(database, root_owner=(os.getuid(), os.getgid()))
    tokens = TokenManager(first_serial=time.time_ns())  # no serial of an earlier run comes up again
    dispatcher = Dispatcher(store, tokens, nursery)
    registry = ServerRegistry(config, store, nursery)
    placement = Placement(config, store, registry.candidates)
    content = Files(store, placement)
    writers = Fencing(store, tokens, content, dispatcher)
    queries = SizeQueries(tokens, dispatcher)
    locking = FileLocks(dispatcher)
    namespace, glances = Directories(store, placement), Glances(tokens, dispatcher, nursery)
    requests = Requests(store, tokens, dispatcher, namespace, content, writers, queries, glances)
    sessions = Sessions(config, store, tokens, dispatcher, registry, requests, writers, queries, locking)
    garbage_collector = GarbageCollector(store, registry)
    store.chore_watchers.append(garbage_collector.wake)
    context = Context(config, store, tokens, dispatcher, registry, placement, content, requests, nursery)
    reports = StatusReports(name, context, sessions, locking)
    start_replication(context)
    start_maintenance(context)
    for task in database.run, sessions.run, garbage_collector.run:
        nursery.start_soon(task)
    nursery.start_soon(endpoint.serve, lambda: metadata_reading(reports.status()))
    return dispatcher
