"""Starts the parts that serve watchers."""

import errno
from functools import partial
from typing import NoReturn

from pfsfuse.errors import fail
from pfsfuse.protocol.messages.base import Done
from pfsfuse.protocol.messages.watch import ReadEvents, Wrote
from pfsfuse.servers.metadata.db.session_tables import SessionTables
from pfsfuse.servers.metadata.service.context import Context
from pfsfuse.servers.metadata.tokens.dispatcher import Job
from pfsfuse.servers.metadata.watch.batch import EMPTY_BATCH
from pfsfuse.servers.metadata.watch.retention import Retention
from pfsfuse.servers.metadata.watch.watchers import Watchers


def start_watching(context: Context) -> None:
    store, dispatcher, recorder = context.store, context.dispatcher, context.recorder
    # Decided changes are applied during the grace period, and this one must not fall behind them.
    dispatcher.route(Wrote, partial(_wrote, context), during_grace=True)
    if recorder.is_on:
        recorder.log.restart_after_power_cut(EMPTY_BATCH)
        context.nursery.start_soon(Watchers(store, recorder.log, dispatcher).run)
        context.nursery.start_soon(Retention(context.config, store.database, recorder.log).run)
    else:
        dispatcher.route(ReadEvents, _refuse, during_grace=True)


def _wrote(context: Context, job: Job, request: Wrote) -> Done:
    tables = SessionTables(context.store.database)
    is_resent = job.peer and job.call < job.peer.joined_at_call
    if context.recorder.is_on and not (is_resent and tables.subject_of_reply(job.client, job.call)):
        with context.store.transaction():
            context.recorder.inode_changed(job.client, "write", request.ino)
            tables.add_reply(job.client, job.call, request.ino)
    return Done()


def _refuse(job: Job, request: ReadEvents) -> NoReturn:
    raise fail(errno.EOPNOTSUPP, "this cluster keeps no log of changes: change_log_size is 0")
