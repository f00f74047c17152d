"""Works off the `repairs` table. A row goes only when every replica has its blocks."""

import logging
import math
from collections.abc import Iterator
from functools import partial

import trio
from msgspec.structs import replace

from pfsfuse.protocol.ranges import EVERYTHING, INFINITY, RangeSet
from pfsfuse.protocol.recipe import Recipe
from pfsfuse.servers.metadata.db.fileservers import repairs
from pfsfuse.servers.metadata.db.fileservers.repairs import Repair
from pfsfuse.servers.metadata.db.inode_scan import PAGE, for_each
from pfsfuse.servers.metadata.namespace.change import Change, attributes_of, content_of, writers_of
from pfsfuse.servers.metadata.namespace.extents import extents_within
from pfsfuse.servers.metadata.replication.resync import ColumnResync, ReplicaResync
from pfsfuse.servers.metadata.service.context import Context
from pfsfuse.servers.metadata.tokens.manager import SERVER

log = logging.getLogger(__name__)
FILES_AT_ONCE = 8
ROWS_AT_ONCE = 2048
GATHER_S, MAX_GATHER_S = 0.2, 5.0
LOOK_FOR_ABSENT_S = 0.5
FIRST_RETRY_S, MAX_RETRY_S = 0.5, 60.0
WARN_FROM_RETRY_S = 8.0  # a repair that only met a truncation or a restart is not worth a warning


class RepairQueue:
    """Brings lagging replicas up to date, from the ranges that clients and fences have recorded.

    `run` works in passes. A pass takes the rows that were recorded since the last one. The rows that it
    had to leave wait until a server that they need is back or, after an error, for a pause that grows.
    Only the table matters after a restart: everything else here is a way to avoid useless passes.
    """

    def __init__(self, context: Context, resync: ReplicaResync) -> None:
        self._context, self._resync = context, resync
        self._store, self._registry, self._database = context.store, context.registry, context.store.database
        self._wanted, self._pass_ended = trio.Event(), trio.Event()
        self._seen = 0  # rows noted up to this were tried
        self._absent: set[str] = set()
        self._unfilled: set[str] = set()  # servers that may lack part of a file that is wholly in doubt
        self._error: str | None = None
        self._retry_at, self._retry_s = math.inf, FIRST_RETRY_S
        context.store.chore_watchers.append(lambda: self._wanted.set())

    async def run(self) -> None:
        while True:
            self._wanted, started_at = trio.Event(), trio.current_time()
            await self._run_pass()
            self._pass_ended.set()
            self._pass_ended = trio.Event()
            took_s = trio.current_time() - started_at
            while not (self._wanted.is_set() or self._should_start_over()):
                is_waiting = self._absent or self._retry_at < math.inf
                with trio.move_on_after(LOOK_FOR_ABSENT_S if is_waiting else math.inf):
                    await self._wanted.wait()
            await trio.sleep(min(GATHER_S + took_s, MAX_GATHER_S))

    async def refilled(self, name: str) -> None:
        """Wait until the server lacks nothing of the files that are noted as a whole."""
        while name in self._unfilled or repairs.is_any_whole_file_noted(self._database, self._seen):
            await self._pass_ended.wait()

    def _should_start_over(self) -> bool:
        members = self._registry.members
        is_back = (name not in members or members[name].up for name in self._absent)
        return any(is_back) or trio.current_time() >= self._retry_at

    async def _run_pass(self) -> None:
        starts_over = self._should_start_over()
        if starts_over:
            self._seen, self._absent, self._unfilled, self._retry_at = 0, set(), set(), math.inf
        self._error = None
        try:
            if repairs.files_after(self._database, 0, 0, limit=1):
                self._store.reserve_ids()
                now = self._store.new_id()
                await for_each(self._files(), self._repair, FILES_AT_ONCE)
                self._seen = now
        except OSError as error:
            self._error = error.strerror
        if self._error is None:
            self._retry_s = FIRST_RETRY_S if starts_over else self._retry_s
        elif self._retry_at == math.inf:
            level = logging.WARNING if self._retry_s >= WARN_FROM_RETRY_S else logging.INFO
            log.log(level, "cannot repair yet: %s", self._error)
            self._retry_at = trio.current_time() + self._retry_s
            self._retry_s = min(2 * self._retry_s, MAX_RETRY_S)

    def _files(self) -> Iterator[int]:
        after = 0
        while inodes := repairs.files_after(self._database, after, self._seen, PAGE):
            after = inodes[-1]
            yield from inodes

    async def _repair(self, ino: int) -> None:
        after = 0, -1
        while rows := repairs.of_file(self._database, ino, after, self._seen, ROWS_AT_ONCE):
            after = rows[-1][:2]
            await self._repair_rows(ino, rows)

    async def _repair_rows(self, ino: int, rows: list[Repair]) -> None:
        store, change = self._store, self._context.requests.change_as_server
        whole = [row for row in rows if row.stop == INFINITY]
        is_fenced = bool(whole) and await self._stop_writers(ino)
        file = store.find(ino)
        if file and (recipe := file.recipe):
            # What a client missed may lie past the size that it has committed so far.
            spans = RangeSet(extents_within(store, file, EVERYTHING) if whole else ())
            for row in rows:
                if row.stop < INFINITY:
                    spans.add(row.start, row.stop)
            uneven = await self._resync_file(ino, recipe, spans, is_whole=bool(whole))
            rows = [row for row in rows if not any(_touches(recipe, column, row) for column in uneven)]
            if whole and recipe.suspect:
                if uneven or not is_fenced:
                    rows = [row for row in rows if row not in whole]
                    away = [name for name in recipe.servers if not self._registry.is_up(name)]
                    self._absent.update(away)
                    if not (uneven or away):
                        self._error = f"inode {ino} or its servers changed meanwhile"
                else:
                    await change(partial(self._clear_suspicion, ino, rows))
                    return
        with store.transaction():
            repairs.remove(self._database, ino, rows)

    async def _stop_writers(self, ino: int) -> bool:
        """Have all writes committed, so that the extents are complete.

        Returns whether a suspect file's late writes, which could undo the repair, are now refused.
        """
        context, file = self._context, self._store.find(ino)
        if (
            file
            and file.recipe
            and file.recipe.suspect
            and all(map(self._registry.is_up, file.recipe.servers))
        ):
            await context.requests.change_as_server(partial(self._next_generation, ino))
            return True
        if context.dispatcher.in_grace or context.tokens.other_writers(ino, SERVER):
            await context.requests.change_as_server(lambda: Change(ino, [writers_of(ino)]))
        return False

    async def _resync_file(self, ino: int, recipe: Recipe, spans: RangeSet, *, is_whole: bool) -> list[int]:
        """Returns the columns whose replicas may still differ."""
        jobs = [ColumnResync(recipe, column, names) for column, names in enumerate(recipe.columns)]
        self._store.sync_if_needed()  # a server must not apply a cut that a power cut could take back
        with self._registry.pin(recipe):
            await for_each(jobs, partial(self._resync.run, spans=list(spans)), min(len(jobs), 4))
        for job in jobs:
            if is_whole:
                self._unfilled.update(job.failures if job.is_conclusive else job.servers)
            for name, error in job.failures.items():
                if name in self._registry.members and not self._registry.is_up(name):
                    self._absent.add(name)
                else:
                    self._error = f"inode {ino} on {name}: {error.strerror}"
        return [job.column for job in jobs if job.failures]

    def _next_generation(self, ino: int) -> Change:
        if (file := self._store.find(ino)) and file.recipe:
            self._store.put(replace(file, recipe=replace(file.recipe, generation=self._store.new_id())))
        return Change(ino, [content_of(ino)], durable=True)

    def _clear_suspicion(self, ino: int, rows: list[Repair]) -> Change:
        """If another write failed meanwhile, the file was noted again, and it stays suspect."""
        repairs.remove(self._database, ino, rows)
        file = self._store.find(ino)
        in_doubt = repairs.is_whole_file_noted(self._database, ino)
        if in_doubt or not (file and file.recipe):
            return Change(ino)
        self._store.put(replace(file, recipe=replace(file.recipe, suspect=False)))
        return Change(ino, [attributes_of(ino)])


def _touches(recipe: Recipe, column: int, row: Repair) -> bool:
    first, end = recipe.column_blocks(column, (row.start, row.stop))
    return first < end
