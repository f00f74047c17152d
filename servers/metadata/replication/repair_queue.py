"""Works off the `repairs` table. A row goes only when every replica has its blocks."""

import logging
import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import trio
from msgspec.structs import replace

from pfsfuse.protocol.ranges import EVERYTHING, INFINITY, RangeSet
from pfsfuse.protocol.recipe import Recipe
from pfsfuse.servers.metadata.db.inode_scan import PAGE, for_each
from pfsfuse.servers.metadata.namespace.change import Change, attributes_of, content_of, writers_of
from pfsfuse.servers.metadata.namespace.extents import extents_within
from pfsfuse.servers.metadata.replication.resync import ReplicaResync, ResyncResult
from pfsfuse.servers.metadata.service.context import Context
from pfsfuse.servers.metadata.tokens.manager import SERVER

log = logging.getLogger(__name__)
FILES_AT_ONCE = 8
ROWS_AT_ONCE = 2048
GATHER_S, MAX_GATHER_S = 0.2, 5.0
LOOK_FOR_ABSENT_S = 0.5
FIRST_RETRY_S, MAX_RETRY_S = 0.5, 60.0
WARN_FROM_RETRY_S = 8.0  # a repair that only met a truncation or a restart is not worth a warning


class Row(NamedTuple):
    start: int
    stop: int  # INFINITY: anything in the file may differ
    noted: int


class RepairQueue:
    """A sweep takes the rows that were noted since the last one. Those that it had to leave wait until a
    server that they need is back or, after an error, for a pause that grows."""

    def __init__(self, context: Context, resync: ReplicaResync) -> None:
        self._context, self._store, self._registry, self._resync = (
            context,
            context.store,
            context.registry,
            resync,
        )
        self._wanted, self._swept = trio.Event(), trio.Event()
        self._seen = 0  # rows noted up to this were tried
        self._absent: set[str] = set()
        self._unfilled: set[str] = set()  # servers that may lack part of a file that is wholly in doubt
        self._error: str | None = None
        self._retry_at, self._retry_s = math.inf, FIRST_RETRY_S
        context.store.chore_watchers.append(lambda: self._wanted.set())

    async def run(self) -> None:
        while True:
            self._wanted, started_at = trio.Event(), trio.current_time()
            await self._sweep()
            self._swept.set()
            self._swept = trio.Event()
            took_s = trio.current_time() - started_at
            while not (self._wanted.is_set() or self._should_start_over()):
                is_waiting = self._absent or self._retry_at < math.inf
                with trio.move_on_after(LOOK_FOR_ABSENT_S if is_waiting else math.inf):
                    await self._wanted.wait()
            await trio.sleep(min(GATHER_S + took_s, MAX_GATHER_S))

    async def refilled(self, name: str) -> None:
        """Wait until the server lacks nothing of the files that are noted as a whole."""
        query = "SELECT 1 FROM repairs WHERE noted > ? AND stop = ? LIMIT 1"
        while name in self._unfilled or self._store.execute(query, (self._seen, INFINITY)):
            await self._swept.wait()

    def _should_start_over(self) -> bool:
        members = self._registry.members
        is_back = (name not in members or members[name].up for name in self._absent)
        return any(is_back) or trio.current_time() >= self._retry_at

    async def _sweep(self) -> None:
        starts_over = self._should_start_over()
        if starts_over:
            self._seen, self._absent, self._unfilled, self._retry_at = 0, set(), set(), math.inf
        self._error = None
        try:
            if self._store.execute("SELECT 1 FROM repairs LIMIT 1"):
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
        query, after = "SELECT DISTINCT ino FROM repairs WHERE ino > ? AND noted > ? ORDER BY ino LIMIT ?", 0
        while rows := self._store.execute(query, (after, self._seen, PAGE)):
            after = rows[-1][0]
            yield from (row[0] for row in rows)

    async def _repair(self, ino: int) -> None:
        query = (
            "SELECT start, stop, noted FROM repairs WHERE ino = ? AND (start, stop) > (?, ?) AND noted > ?"
            " ORDER BY start, stop LIMIT ?"
        )
        after = 0, -1
        while found := self._store.execute(query, (ino, *after, self._seen, ROWS_AT_ONCE)):
            rows = [Row(*row) for row in found]
            after = rows[-1][:2]
            await self._repair_rows(ino, rows)

    async def _repair_rows(self, ino: int, rows: list[Row]) -> None:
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
            uneven = await self._level(ino, recipe, spans, is_whole=bool(whole))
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
            self._strike(ino, rows)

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

    async def _level(self, ino: int, recipe: Recipe, spans: RangeSet, *, is_whole: bool) -> list[int]:
        """Returns the columns whose replicas may still differ."""
        jobs = [ResyncResult(recipe, column, names) for column, names in enumerate(recipe.columns)]
        self._store.sync_if_needed()  # a server must not apply a cut that a power cut could take back
        with self._registry.pin(recipe):
            await for_each(jobs, partial(self._resync.level, spans=list(spans)), min(len(jobs), 4))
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

    def _clear_suspicion(self, ino: int, rows: list[Row]) -> Change:
        """New doubt notes the whole file again, and so keeps its row."""
        self._strike(ino, rows)
        file = self._store.find(ino)
        in_doubt = self._store.execute("SELECT 1 FROM repairs WHERE ino = ? AND stop = ?", (ino, INFINITY))
        if in_doubt or not (file and file.recipe):
            return Change(ino)
        self._store.put(replace(file, recipe=replace(file.recipe, suspect=False)))
        return Change(ino, [attributes_of(ino)])

    def _strike(self, ino: int, rows: list[Row]) -> None:
        for row in rows:
            query = "DELETE FROM repairs WHERE ino = ? AND start = ? AND stop = ? AND noted = ?"
            self._store.execute(query, (ino, *row))


def _touches(recipe: Recipe, column: int, row: Row) -> bool:
    first, end = recipe.column_blocks(column, (row.start, row.stop))
    return first < end
