"""Evens out how full the file servers are, for `pfs rebalance`."""

import errno
import logging
import math
from collections import Counter
from collections.abc import Mapping
from functools import partial

import trio

from pfsfuse.errors import fail
from pfsfuse.protocol.attributes import Attributes
from pfsfuse.protocol.messages import membership as wire
from pfsfuse.protocol.messages.base import Done
from pfsfuse.protocol.recipe import Columns, Recipe
from pfsfuse.servers.metadata.db.counters import REBALANCING, counter, set_counter
from pfsfuse.servers.metadata.db.fileservers.garbage import has_garbage
from pfsfuse.servers.metadata.db.inode_scan import for_each, inode_pages
from pfsfuse.servers.metadata.fileservers.placement import column_bytes
from pfsfuse.servers.metadata.fileservers.registry import ACTIVE
from pfsfuse.servers.metadata.replication.migration import FILES_AT_ONCE, Migration
from pfsfuse.servers.metadata.service.context import Context
from pfsfuse.servers.metadata.tokens.dispatcher import Job

log = logging.getLogger(__name__)

TOLERANCE = 0.03  # of a server's fair part of the data
MAX_PASSES = 3  # of each kind; programs that keep writing could otherwise keep it going for ever
MIN_GAIN = 0.25  # of the excess, for which another pass is worth it
RETRY_S = 1.0
GARBAGE_WITHIN_S = 30.0


class Balance:
    """Decides which replicas move in one pass, and keeps count as if they had moved. It does no I/O.

    A server's room is its file data plus its free space, and its fair part of all data is in proportion
    to that. A replica moves from a server above its part to one below, if that brings the two closer.
    """

    def __init__(self, used: Mapping[str, int], free: Mapping[str, int]) -> None:
        self.servers = set(used)
        self._room = {name: used[name] + free[name] for name in used if used[name] + free[name]}
        self._used = {name: used[name] for name in self._room}
        self._total_room = sum(self._room.values())
        self._fair = {
            name: sum(self._used.values()) * room / self._total_room for name, room in self._room.items()
        }

    @property
    def excess_bytes(self) -> int:
        return int(sum(max(0, used - self._fair[name]) for name, used in self._used.items()))

    @property
    def is_even(self) -> bool:
        return not any(map(self._is_off, self._used))

    def plan(self, recipe: Recipe, sizes: list[int], *, keep_spread: bool) -> Columns:
        """New columns for a file whose columns have these sizes.

        With `keep_spread`, no server gets more than its part of this file, so the file stays as parallel.
        """
        columns = [list(names) for names in recipe.columns]
        held = Counter(name for names, size in zip(columns, sizes, strict=True) if size for name in names)
        limits = {
            name: math.ceil(held.total() * room / self._total_room) for name, room in self._room.items()
        }
        replicas = [(n, name) for n, names in enumerate(columns) for name in names if name in self._used]
        while replicas:
            replicas.remove(fullest := max(replicas, key=lambda replica: self._fullness(replica[1])))
            (column, source), size = fullest, sizes[fullest[0]]
            targets = [
                name
                for name in self._used
                if name not in columns[column]
                and name not in recipe.columns[column]
                and not (keep_spread and held[name] >= limits[name])
                and self._improves(source, name, size)
            ]
            if targets:
                target = min(targets, key=self._fullness)
                columns[column][columns[column].index(source)] = target
                held.update({source: -1, target: 1})
                self._used[source] -= size
                self._used[target] += size
        return tuple(map(tuple, columns))

    def undo(self, old: Columns, new: Columns, sizes: list[int]) -> None:
        """The planned move did not happen."""
        for sources, targets, size in zip(old, new, sizes, strict=True):
            for source, target in zip(sources, targets, strict=True):
                if source != target:
                    self._used[source] += size
                    self._used[target] -= size

    def _improves(self, source: str, target: str, size: int) -> bool:
        used, fair = self._used, self._fair
        return (
            0 < size <= self._room[target] - used[target]
            and used[source] > fair[source]
            and used[target] < fair[target]
            and (self._is_off(source) or self._is_off(target))
            and self._fullness(target, size / 2) < self._fullness(source, -size / 2)
        )

    def _fullness(self, name: str, growth: float = 0) -> float:
        return (self._used[name] + growth) / self._room[name]

    def _is_off(self, name: str) -> bool:
        return abs(self._used[name] - self._fair[name]) > TOLERANCE * self._fair[name]


class Rebalancer:
    """Goes over all files, a pass at a time, and migrates what `Balance` picks, until that gains little.

    Each pass starts from the servers' own figures. So the only state to keep for a restart is whether a
    rebalance is wanted. Servers that are down, draining or rebuilding take no part.
    """

    def __init__(self, context: Context, migration: Migration) -> None:
        self._context, self._migration = context, migration
        self._store, self._registry = context.store, context.registry
        self._progress = wire.RebalanceProgress(finished=True)
        self._is_wanted = self._is_running = self._was_cancelled = False
        self._is_asked_again = False  # so what went wrong before that request gets another try
        context.dispatcher.route(wire.SetRebalancing, self._set, needs_session=False, during_grace=True)
        context.dispatcher.route(wire.GetRebalanceProgress, self._get, needs_session=False, during_grace=True)
        if counter(self._store.database, REBALANCING):
            self._start()

    def _set(self, job: Job, request: wire.SetRebalancing) -> Done:
        self._record(request.rebalancing)
        self._was_cancelled = not request.rebalancing
        if request.rebalancing:
            self._start()
        return Done()

    def _get(self, job: Job, request: wire.GetRebalanceProgress) -> wire.RebalanceProgress:
        if self._was_cancelled:
            raise fail(errno.ECANCELED, "the rebalance was cancelled")
        return self._progress

    def _record(self, is_wanted: bool) -> None:
        with self._store.transaction():
            set_counter(self._store.database, REBALANCING, int(is_wanted))
        self._store.must_sync = True
        self._is_wanted = is_wanted

    def _start(self) -> None:
        self._is_wanted = self._is_asked_again = True
        if not self._is_running:  # or the task of a cancelled one has yet to notice
            self._is_running, self._progress = True, wire.RebalanceProgress(finished=False)
            self._context.nursery.start_soon(self._run, self._progress)

    async def _run(self, progress: wire.RebalanceProgress) -> None:
        log.info("rebalancing")
        try:
            while self._is_wanted and self._is_asked_again:
                self._is_asked_again = False
                await self._context.requests.recall_all()
                await self._passes(progress)
            self._record(False)
        except OSError as error:
            progress.error = error.strerror or ""
        progress.finished, self._is_running = True, False
        log.info("rebalancing moved %d bytes of %d files", progress.moved_bytes, progress.moved_files)

    async def _passes(self, progress: wire.RebalanceProgress) -> None:
        """First keeping each file spread, then without that limit; each for as long as passes gain much."""
        balance = await self._measure()
        for keep_spread in True, False:
            for _ in range(MAX_PASSES):
                progress.left_bytes = excess_bytes = balance.excess_bytes
                if balance.is_even or not self._is_wanted:
                    progress.error = ""
                    break
                await self._pass(balance, progress, keep_spread)
                if progress.error:
                    await trio.sleep(RETRY_S)
                balance = await self._measure()
                if balance.excess_bytes > (1 - MIN_GAIN) * excess_bytes and not progress.error:
                    break
        progress.left_bytes = balance.excess_bytes
        if left_out := self._registry.candidates().keys() - balance.servers:
            progress.error = f"it left out {', '.join(sorted(left_out))} (down, failed or rebuilding)"

    async def _pass(self, balance: Balance, progress: wire.RebalanceProgress, keep_spread: bool) -> None:
        progress.error, move = "", partial(self._move, balance, progress, keep_spread)
        for _, inodes in inode_pages(self._store):
            if balance.is_even or not self._is_wanted:
                return
            await for_each([file for file in inodes if file.blocks], move, FILES_AT_ONCE)
            await trio.lowlevel.checkpoint()

    async def _measure(self) -> Balance:
        """Waits for deletions first: until then the servers count what has moved away as used."""
        members, database = self._registry.members, self._store.database
        with trio.move_on_after(GARBAGE_WITHIN_S):
            for name, member in list(members.items()):
                while member.up and has_garbage(database, name):
                    await trio.sleep(0.05)
        await self._registry.refresh()
        healths = {
            name: member.health
            for name, member in members.items()
            if member.state == ACTIVE and member.up and member.health
            if not (member.health.rebuilding or member.health.failure)
        }
        used = {name: health.used_bytes for name, health in healths.items()}
        return Balance(used, {name: health.free_bytes for name, health in healths.items()})

    async def _move(
        self, balance: Balance, progress: wire.RebalanceProgress, keep_spread: bool, file: Attributes
    ) -> None:
        def count(size: int) -> None:
            progress.moved_bytes += size
            progress.left_bytes = max(0, progress.left_bytes - size)

        if not (self._is_wanted and (recipe := file.recipe)):
            return
        sizes = column_bytes(file, recipe)
        columns = balance.plan(recipe, sizes, keep_spread=keep_spread)
        if columns == recipe.columns:
            return
        try:
            await self._migration.move(file.ino, recipe, columns, count)
        except OSError as error:
            balance.undo(recipe.columns, columns, sizes)
            if error.errno != errno.EAGAIN:
                progress.error = f"inode {file.ino}: {error.strerror}"
        else:
            progress.moved_files += 1
