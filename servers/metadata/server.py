"""Puts the parts of the metadata server together."""

import os
import time

import trio

from pfsfuse.config import Config
from servers.metadata.content import Content
from servers.metadata.database import Database
from servers.metadata.dispatcher import Dispatcher
from servers.metadata.fleet import Fleet
from servers.metadata.janitor import Janitor
from servers.metadata.locking import Locking
from servers.metadata.namespace import Namespace
from servers.metadata.placement import Placement
from servers.metadata.queries import Queries
from servers.metadata.reports import Reports
from servers.metadata.requests import Requests
from servers.metadata.sessions import Sessions
from servers.metadata.store import Store
from servers.metadata.tokens import TokenManager
from servers.metadata.writers import Writers


def start_server(config: Config, name: str, database: Database, nursery: trio.Nursery) -> Dispatcher:
    store = Store(database, root_owner=(os.getuid(), os.getgid()))
    tokens = TokenManager(first_serial=time.time_ns())  # no serial of an earlier run comes up again
    dispatcher = Dispatcher(store, tokens, nursery)
    fleet = Fleet(config, store, nursery)
    placement = Placement(config, store, fleet.candidates)
    content = Content(store, placement)
    writers = Writers(store, tokens, content, dispatcher)
    queries = Queries(tokens, dispatcher)
    locking = Locking(dispatcher)
    requests = Requests(store, tokens, dispatcher, Namespace(store, placement), content, writers, queries)
    sessions = Sessions(config, store, tokens, dispatcher, fleet, requests, writers, queries, locking)
    Reports(name, store, tokens, dispatcher, fleet, sessions, locking)
    janitor = Janitor(store, fleet)
    store.on_chores = janitor.wake
    for task in database.run, sessions.run, janitor.run:
        nursery.start_soon(task)
    return dispatcher
