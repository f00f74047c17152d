"""Puts the parts of the metadata server together."""

import os
import time

import trio

from pfsfuse.config import Config
from pfsfuse.monitoring.metrics import Endpoint
from servers.metadata.content import Content
from servers.metadata.database import Database
from servers.metadata.dispatcher import Dispatcher
from servers.metadata.fleet import Fleet
from servers.metadata.glances import Glances
from servers.metadata.janitor import Janitor
from servers.metadata.locking import Locking
from servers.metadata.metrics import metadata_reading
from servers.metadata.namespace import Namespace
from servers.metadata.parts import Parts
from servers.metadata.placement import Placement
from servers.metadata.queries import Queries
from servers.metadata.replication import start_replication
from servers.metadata.reports import Reports
from servers.metadata.requests import Requests
from servers.metadata.sessions import Sessions
from servers.metadata.store import Store
from servers.metadata.tokens import TokenManager
from servers.metadata.upkeep import start_upkeep
from servers.metadata.writers import Writers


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
