"""Runs an operator's fsck, scrub or backup for as long as the command stays, and starts the collector."""

import errno
import logging
import sqlite3
from collections.abc import Awaitable, Callable
from functools import partial

import trio

from pfsfuse.errors import fail, first_cause
from pfsfuse.protocol.messages import maintenance as wire
from pfsfuse.protocol.messages.base import Done, Message
from pfsfuse.servers.metadata.maintenance.backup.dump import backup
from pfsfuse.servers.metadata.maintenance.fsck.checks import fsck, scrub
from pfsfuse.servers.metadata.maintenance.fsck.collector import collect_for_ever
from pfsfuse.servers.metadata.maintenance.progress_queue import Outbox
from pfsfuse.servers.metadata.service.context import Parts
from pfsfuse.servers.metadata.tokens.dispatcher import Job, Peer

log = logging.getLogger(__name__)
MOST_AT_ONCE = 4
PATIENCE_S = 300.0
WATCH_S = 0.05
Work = Callable[[Parts, Outbox], Awaitable[None]]


def start_upkeep(parts: Parts) -> None:
    upkeep = _Upkeep(parts)
    for kind in wire.StartFsck, wire.StartScrub, wire.StartBackup:
        parts.dispatcher.route(kind, upkeep.start, needs_session=False, during_grace=True)
    parts.dispatcher.route_task(wire.GetProgress, upkeep.progress, needs_session=False)
    parts.nursery.start_soon(collect_for_ever, parts)


class _Upkeep:
    def __init__(self, parts: Parts) -> None:
        self._parts = parts
        self._outboxes: dict[Peer | None, Outbox] = {}

    def start(self, job: Job, request: Message) -> Done:
        if not job.peer or job.peer in self._outboxes or len(self._outboxes) >= MOST_AT_ONCE:
            raise fail(errno.EBUSY, "too many checks and backups are running")
        work: Work = scrub if isinstance(request, wire.StartScrub) else backup
        if isinstance(request, wire.StartFsck):
            work = partial(fsck, repair=request.repair)
        self._outboxes[job.peer] = Outbox()
        self._parts.nursery.start_soon(self._attend, job.peer, work)
        return Done()

    async def progress(self, job: Job, request: wire.GetProgress) -> wire.Progress:
        if outbox := self._outboxes.get(job.peer):
            return await outbox.take()
        raise fail(errno.ECONNRESET, "the metadata server dropped the work; run the command again")

    async def _attend(self, peer: Peer, work: Work) -> None:
        outbox = self._outboxes[peer]
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._run, work, outbox)
            while not peer.connection.closed and trio.current_time() - outbox.asked_at < PATIENCE_S:
                await trio.sleep(WATCH_S)
            nursery.cancel_scope.cancel()
        del self._outboxes[peer]

    async def _run(self, work: Work, outbox: Outbox) -> None:
        failure = None
        try:
            await work(self._parts, outbox)
        except* (OSError, sqlite3.OperationalError) as errors:
            failure = fail(errno.EIO, f"the metadata server could not finish: {first_cause(errors)}")
        except* Exception:
            log.exception("a check or a backup failed")
            failure = fail(errno.EIO, "the metadata server failed; see its log")
        outbox.finish(failure)
