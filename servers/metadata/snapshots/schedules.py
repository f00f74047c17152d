"""Takes and expires snapshots on a schedule."""

import errno
import logging
import math
import time
from functools import partial

import trio

from pfsfuse.errors import fail
from pfsfuse.protocol.messages.base import Done
from pfsfuse.protocol.messages.snapshots import MAX_SNAPSHOTS, ScheduleSnapshots
from pfsfuse.servers.metadata.db.snapshots.catalog import Schedule
from pfsfuse.servers.metadata.namespace.change import Change
from pfsfuse.servers.metadata.service.context import Context
from pfsfuse.servers.metadata.snapshots.service import Snapshots
from pfsfuse.servers.metadata.tokens.dispatcher import Job

log = logging.getLogger(__name__)
MAX_PAUSE_S = 60  # after a failure, and between looks at a clock that may be set


class Schedules:
    """The next due time is stored with each snapshot, so a restart or failover neither skips nor repeats one.

    Times that were missed are not made up for. Only scheduled snapshots expire, and only after a newer one
    has been taken.
    """

    def __init__(self, context: Context, snapshots: Snapshots) -> None:
        self._store, self._catalog = context.store, context.store.history.catalog
        self._requests, self._snapshots = context.requests, snapshots
        self._changed = trio.Event()
        self._retry_at: dict[int, float] = {}  # by directory
        context.dispatcher.route_task(ScheduleSnapshots, self._set)

    async def run(self) -> None:
        while True:
            self._changed, pause_s = trio.Event(), math.inf
            try:
                pause_s = await self._take_those_due()
            except OSError as error:
                log.error("cannot read the schedules of snapshots: %s", error.strerror)
                pause_s = MAX_PAUSE_S
            with trio.move_on_after(pause_s):
                await self._changed.wait()

    async def _take_those_due(self) -> float:
        """Returns how long nothing is due."""
        pause_s, retry_at, self._retry_at = math.inf, self._retry_at, {}
        for schedule in self._catalog.schedules():
            ino, due_at = schedule.ino, max(schedule.due_s, retry_at.get(schedule.ino, 0))
            if time.time() < due_at <= time.time() + schedule.every_s:  # or the clock was set back
                self._retry_at[ino] = due_at
                pause_s = min(pause_s, max(0, due_at - time.time()), MAX_PAUSE_S)
                continue
            pause_s = 0
            try:
                await self._snapshots.take(None, ino, partial(self._take_next, schedule))
                await self._finish(ino)
            except OSError as error:
                log.error("cannot take the scheduled snapshot of directory %d: %s", ino, error.strerror)
                self._retry_at[ino] = time.time() + min(schedule.every_s, MAX_PAUSE_S)
        return pause_s

    async def _set(self, asker: Job, request: ScheduleSnapshots) -> Done:
        if request.every_s and not 0 < request.keep < MAX_SNAPSHOTS:
            raise fail(errno.EINVAL, f"a schedule keeps from 1 to {MAX_SNAPSHOTS - 1} snapshots")

        def rule(job: Job) -> Change:
            ino = self._snapshots.directory_of(request.ino, request.uid).ino
            new, old = (
                Schedule(ino, request.every_s, request.keep, int(time.time())),
                self._catalog.schedule(ino),
            )
            if new.every_s and not old:
                return self._take(job, new)
            self._catalog.put_schedule(
                new._replace(due_s=old.due_s - old.every_s + new.every_s if old else 0)
            )
            return Change(ino, durable=True)

        await self._snapshots.take(asker, request.ino, rule)
        self._retry_at.pop(request.ino, None)
        self._changed.set()
        await self._finish(request.ino)
        return Done()

    def _take_next(self, schedule: Schedule, job: Job) -> Change:
        return self._take(job, schedule) if self._catalog.schedule(schedule.ino) == schedule else Change()

    def _take(self, job: Job, schedule: Schedule) -> Change:
        directory, now_s = self._store.find(schedule.ino), int(time.time())
        if not (directory and directory.nlink):
            self._catalog.put_schedule(schedule._replace(every_s=0))
            return Change()
        due_s = now_s + schedule.every_s - (now_s - schedule.due_s) % schedule.every_s
        self._catalog.put_schedule(schedule._replace(due_s=due_s))
        name = time.strftime("auto-%Y%m%d-%H%M%S", time.gmtime(now_s)).encode()
        if name in self._catalog.of(directory.ino):
            return Change()
        return self._snapshots.add(job, directory, name, is_scheduled=True)

    async def _finish(self, ino: int) -> None:
        await self._snapshots.put_on_disks()
        while self._expired(ino):
            await self._requests.change_as_server(partial(self._expire_oldest, ino))

    def _expired(self, ino: int) -> list[bytes]:
        schedule = self._catalog.schedule(ino)
        scheduled = [name for name, each in self._catalog.of(ino).items() if each.is_scheduled]
        return scheduled[: -schedule.keep] if schedule else []

    def _expire_oldest(self, ino: int) -> Change:
        expired = self._expired(ino)
        return self._snapshots.remove(self._catalog.of(ino)[expired[0]]) if expired else Change()
