"""Runs an operator's fsck, scrub or backup for as long as the command stays, and the periodic jobs."""

import errno
import logging
import sqlite3
from collections.abc import Awaitable, Callable
from functools import partial

import trio

from pfsfuse.errors import fail, first_cause
from pfsfuse.protocol.messages import maintenance as wire
from pfsfuse.protocol.messages.base import Done, Message
from pfsfuse.servers.metadata.maintenance.backup.automatic import back_up_for_ever
from pfsfuse.servers.metadata.maintenance.backup.dump import backup
from pfsfuse.servers.metadata.maintenance.fsck.checks import fsck, scrub
from pfsfuse.servers.metadata.maintenance.fsck.collector import collect_for_ever
from pfsfuse.servers.metadata.maintenance.progress_queue import ProgressQueue
from pfsfuse.servers.metadata.service.context import Context
from pfsfuse.servers.metadata.tokens.dispatcher import Job, Peer

log = logging.getLogger(__name__)
MAX_AT_ONCE = 4
PATIENCE_S = 300.0
WATCH_S = 0.05
Work = Callable[[Context, ProgressQueue], Awaitable[None]]


def start_maintenance(context: Context) -> None:
    jobs = _Jobs(context)
    for kind in wire.StartFsck, wire.StartScrub, wire.StartBackup:
        context.dispatcher.route(kind, jobs.start, needs_session=False, during_grace=True)
    context.dispatcher.route_task(wire.GetProgress, jobs.progress, needs_session=False)
    context.nursery.start_soon(collect_for_ever, context)
    context.nursery.start_soon(back_up_for_ever, context)


class _Jobs:
    """One job for each operator's connection. It is cancelled when the command leaves or stops asking."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._queues: dict[Peer | None, ProgressQueue] = {}

    def start(self, job: Job, request: Message) -> Done:
        if not job.peer or job.peer in self._queues or len(self._queues) >= MAX_AT_ONCE:
            raise fail(errno.EBUSY, "too many checks and backups are running")
        work: Work = scrub if isinstance(request, wire.StartScrub) else backup
        if isinstance(request, wire.StartFsck):
            work = partial(fsck, repair=request.repair)
        self._queues[job.peer] = ProgressQueue()
        self._context.nursery.start_soon(self._attend, job.peer, work)
        return Done()

    async def progress(self, job: Job, request: wire.GetProgress) -> wire.Progress:
        if progress := self._queues.get(job.peer):
            return await progress.take()
        raise fail(errno.ECONNRESET, "the metadata server dropped the work; run the command again")

    async def _attend(self, peer: Peer, work: Work) -> None:
        progress = self._queues[peer]
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._run, work, progress)
            while not peer.connection.closed and trio.current_time() - progress.asked_at < PATIENCE_S:
                await trio.sleep(WATCH_S)
            nursery.cancel_scope.cancel()
        del self._queues[peer]

    async def _run(self, work: Work, progress: ProgressQueue) -> None:
        failure = None
        try:
            await work(self._context, progress)
        except* (OSError, sqlite3.OperationalError) as errors:
            failure = fail(errno.EIO, f"the metadata server could not finish: {first_cause(errors)}")
        except* Exception:
            log.exception("a check or a backup failed")
            failure = fail(errno.EIO, "the metadata server failed; see its log")
        progress.finish(failure)
