"""Puts the parts of the metadata server together."""

import os
import time

import trio

from pfsfuse.config import Config
from pfsfuse.monitoring.metrics import Endpoint
from pfsfuse.servers.metadata.db.database import Database
from pfsfuse.servers.metadata.db.session_tables import SessionTables
from pfsfuse.servers.metadata.db.store import Store
from pfsfuse.servers.metadata.fileservers.garbage_collector import GarbageCollector
from pfsfuse.servers.metadata.fileservers.placement import Placement
from pfsfuse.servers.metadata.fileservers.registry import ServerRegistry
from pfsfuse.servers.metadata.maintenance.jobs import start_maintenance
from pfsfuse.servers.metadata.namespace.directories import Directories
from pfsfuse.servers.metadata.namespace.files import Files
from pfsfuse.servers.metadata.namespace.key_listing import KeyListing
from pfsfuse.servers.metadata.namespace.moves import Moves
from pfsfuse.servers.metadata.quotas.room import RoomLender
from pfsfuse.servers.metadata.quotas.service import Quotas
from pfsfuse.servers.metadata.replication.start import start_replication
from pfsfuse.servers.metadata.service.change_streams import ChangeStreams
from pfsfuse.servers.metadata.service.claims import Claims
from pfsfuse.servers.metadata.service.context import Context
from pfsfuse.servers.metadata.service.lookups import Lookups
from pfsfuse.servers.metadata.service.metrics import metadata_reading
from pfsfuse.servers.metadata.service.offers import Offers
from pfsfuse.servers.metadata.service.requests import Requests
from pfsfuse.servers.metadata.service.status import StatusReports
from pfsfuse.servers.metadata.sessions.fencing import Fencing
from pfsfuse.servers.metadata.sessions.leases import Sessions
from pfsfuse.servers.metadata.sessions.provisional import ProvisionalCommits
from pfsfuse.servers.metadata.sessions.succession import Succession
from pfsfuse.servers.metadata.sharing.clones import Clones
from pfsfuse.servers.metadata.sharing.ranges import SharedRanges
from pfsfuse.servers.metadata.sharing.trimmer import Trimmer
from pfsfuse.servers.metadata.snapshots.reclaimer import SnapshotReclaimer
from pfsfuse.servers.metadata.snapshots.schedules import Schedules
from pfsfuse.servers.metadata.snapshots.service import Snapshots
from pfsfuse.servers.metadata.tokens.barriers import WriteBarriers
from pfsfuse.servers.metadata.tokens.delegations import Delegations
from pfsfuse.servers.metadata.tokens.dispatcher import Dispatcher
from pfsfuse.servers.metadata.tokens.file_locks import FileLocks
from pfsfuse.servers.metadata.tokens.manager import TokenManager
from pfsfuse.servers.metadata.tokens.open_files import OpenFiles
from pfsfuse.servers.metadata.tokens.size_queries import SizeQueries
from pfsfuse.servers.metadata.watch.recorder import Recorder
from pfsfuse.servers.metadata.watch.start import start_watching


def start_server(config: Config, name: str, database: Database, nursery: trio.Nursery) -> Dispatcher:
    endpoint = Endpoint(next(server.metrics for server in config.metadata_servers if server.name == name))
    store = Store(database, root_owner=(os.getuid(), os.getgid()))
    tokens = TokenManager(first_serial=time.time_ns())  # no serial of an earlier run comes up again
    dispatcher = Dispatcher(store, tokens, nursery)
    registry = ServerRegistry(config, store, nursery)
    placement = Placement(config, store, registry.candidates)
    tables, directories, files = (
        SessionTables(database),
        Directories(store, placement),
        Files(store, placement),
    )
    delegations, queries, locks = (
        Delegations(store, dispatcher),
        SizeQueries(tokens, dispatcher),
        FileLocks(dispatcher),
    )
    provisional = ProvisionalCommits(store, tables, files, registry, dispatcher, config.io_timeout_s)
    recorder = Recorder(config, store)
    fencing = Fencing(store, tables, tokens, files, dispatcher, provisional, recorder)
    offers = Offers(store, files, tokens, dispatcher, provisional.unverified)
    Lookups(store, directories, tokens, delegations, dispatcher, offers, queries)
    KeyListing(store, dispatcher, queries)
    Moves(tokens, dispatcher)
    Claims(store, placement, tokens, delegations, dispatcher, offers)
    opens = OpenFiles(dispatcher, tokens, locks.notices)
    room, barriers = (
        RoomLender(store, tokens, delegations, dispatcher, nursery),
        WriteBarriers(store, tokens, dispatcher),
    )
    tokens.aliases = store.views.aliases
    requests = Requests(
        store,
        tables,
        directories,
        files,
        tokens,
        delegations,
        dispatcher,
        offers,
        fencing,
        provisional,
        opens,
        recorder,
        room,
        barriers,
    )
    streams = ChangeStreams(
        store, tables, placement, tokens, delegations, dispatcher, offers, fencing, recorder
    )
    context = Context(
        config, store, tokens, dispatcher, registry, placement, files, requests, recorder, room, nursery
    )
    sessions = Sessions(context, tables, delegations, streams, fencing, queries, locks, opens)
    Succession(context, sessions, tables, delegations, streams, fencing, locks, offers)
    garbage_collector = GarbageCollector(store, registry)
    store.chore_watchers.append(garbage_collector.wake)
    reports = StatusReports(name, context, sessions, locks)
    start_replication(context)
    start_maintenance(context)
    start_watching(context)
    snapshots = Snapshots(context, delegations, barriers, fencing)
    SharedRanges(context, tables, opens)
    for task in (
        Schedules(context, snapshots).run,
        SnapshotReclaimer(context).run,
        Clones(context, directories, snapshots).run,
        Trimmer(context).run,
        Quotas(context).run,
    ):
        nursery.start_soon(task)
    for task in database.run, sessions.run, streams.run, offers.run, garbage_collector.run:
        nursery.start_soon(task)
    nursery.start_soon(provisional.run, requests.change_as_server)
    nursery.start_soon(endpoint.serve, lambda: metadata_reading(reports.status()))
    return dispatcher
