"""Puts the parts of the metadata server together."""

import os
import time

import trio

from pfsfuse.config import Config
from pfsfuse.monitoring.metrics import Endpoint
from pfsfuse.servers.metadata.db.database import Database
from pfsfuse.servers.metadata.db.store import Store
from pfsfuse.servers.metadata.fileservers.garbage_collector import Janitor
from pfsfuse.servers.metadata.fileservers.placement import Placement
from pfsfuse.servers.metadata.fileservers.registry import Fleet
from pfsfuse.servers.metadata.maintenance.jobs import start_upkeep
from pfsfuse.servers.metadata.namespace.directories import Namespace
from pfsfuse.servers.metadata.namespace.files import Content
from pfsfuse.servers.metadata.replication.start import start_replication
from pfsfuse.servers.metadata.service.context import Parts
from pfsfuse.servers.metadata.service.fencing import Writers
from pfsfuse.servers.metadata.service.metrics import metadata_reading
from pfsfuse.servers.metadata.service.requests import Requests
from pfsfuse.servers.metadata.service.sessions import Sessions
from pfsfuse.servers.metadata.service.status import Reports
from pfsfuse.servers.metadata.tokens.dispatcher import Dispatcher
from pfsfuse.servers.metadata.tokens.file_locks import Locking
from pfsfuse.servers.metadata.tokens.glances import Glances
from pfsfuse.servers.metadata.tokens.manager import TokenManager
from pfsfuse.servers.metadata.tokens.size_queries import Queries


def start_server(config: Config, name: str, database: Database, nursery: trio.Nursery) -> Dispatcher:
    endpoint = Endpoint(next(server.metrics for server in config.metadata_servers if server.name == name))
    store = Store(database, root_owner=(os.getuid(), os.getgid()))
    tokens = TokenManager(first_serial=time.time_ns())  # no serial of an earlier run comes up again
    dispatcher = Dispatcher(store, tokens, nursery)
    fleet = Fleet(config, store, nursery)
    placement = Placement(config, store, fleet.candidates)
    content = Content(store, placement)
    writers = Writers(store, tokens, content, dispatcher)
    queries = Queries(tokens, dispatcher)
    locking = Locking(dispatcher)
    namespace, glances = Namespace(store, placement), Glances(tokens, dispatcher, nursery)
    requests = Requests(store, tokens, dispatcher, namespace, content, writers, queries, glances)
    sessions = Sessions(config, store, tokens, dispatcher, fleet, requests, writers, queries, locking)
    janitor = Janitor(store, fleet)
    store.chore_watchers.append(janitor.wake)
    parts = Parts(config, store, tokens, dispatcher, fleet, placement, content, requests, nursery)
    reports = Reports(name, parts, sessions, locking)
    start_replication(parts)
    start_upkeep(parts)
    for task in database.run, sessions.run, janitor.run:
        nursery.start_soon(task)
    nursery.start_soon(endpoint.serve, lambda: metadata_reading(reports.status()))
    return dispatcher
