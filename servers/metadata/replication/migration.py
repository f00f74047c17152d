"""Moves one file's shares off a server while clients use the file.

The copy is made with clients at work. Writers then wait while it catches up and reaches the disk, and
the recipe changes ahead of them. Until then the copy is recorded as garbage, so a crash leaves nothing.
"""

import contextlib
import errno
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import trio
from msgspec.structs import replace

from pfsfuse.errors import fail
from pfsfuse.protocol.attributes import Attributes
from pfsfuse.protocol.messages.base import Done
from pfsfuse.protocol.messages.data import Delete, Describe, Sync, Truncate
from pfsfuse.protocol.ranges import EVERYTHING
from pfsfuse.protocol.recipe import Recipe
from pfsfuse.servers.metadata.db.inode_scan import for_each
from pfsfuse.servers.metadata.namespace.change import Change, content_of, writers_of
from pfsfuse.servers.metadata.namespace.extents import extents_within
from pfsfuse.servers.metadata.replication.resync import PULL_BYTES, ReplicaResync, ResyncResult
from pfsfuse.servers.metadata.service.context import Context
from pfsfuse.servers.metadata.service.requests import READ_ALL
from pfsfuse.servers.metadata.tokens.dispatcher import Blocked, Job

MAX_ROUNDS = 3  # of copying before writers have to wait


@dataclass(slots=True)
class _Move:
    ino: int
    recipe: Recipe  # as it was at the start
    leaving: str
    successors: dict[int, str]  # by column
    on_copied: Callable[[int], None]
    losses: dict[str, int] = field(default_factory=dict)  # what each successor reported at the start
    copied: tuple[int, int] | None = None  # the file's version and generation when the last copy began
    copied_bytes: int = 0

    def count(self, column: int, server: str, size: int) -> None:
        if server == self.successors[column]:
            self.copied_bytes += size
            self.on_copied(size)

    def new_column(self, column: int) -> tuple[str, ...]:
        names = self.recipe.columns[column]
        return tuple(self.successors[column] if name == self.leaving else name for name in names)


class Migration:
    def __init__(self, context: Context, resync: ReplicaResync) -> None:
        self._context, self._store, self._registry, self._resync = (
            context,
            context.store,
            context.registry,
            resync,
        )
        self._moving: set[int] = set()  # by the recipe's object

    async def move(self, ino: int, leaving: str, on_copied: Callable[[int], None]) -> None:
        """Raises EAGAIN if the file was replaced meanwhile, or is being moved off another server."""
        file = self._store.find(ino)
        if not (file and (recipe := file.recipe) and leaving in recipe.servers):
            return
        if recipe.object in self._moving:
            raise fail(errno.EAGAIN)
        move = _Move(ino, recipe, leaving, self._context.placement.successors(recipe, leaving), on_copied)
        self._moving.add(recipe.object)
        try:
            with self._registry.pin(recipe):
                await self._prepare(move)
                await self._copy_online(move)
                await self._finish(move)
        finally:
            self._moving.remove(recipe.object)
            self._store.note_chores()

    async def _prepare(self, move: _Move) -> None:
        for column, name in move.successors.items():
            member, object_id = self._registry.member(name), move.recipe.object + column
            async with member.deleting:
                with self._store.transaction():
                    self._store.add_garbage(name, object_id)
                await member.call(Delete([object_id]))  # an earlier copy may have missed cuts
            move.losses.setdefault(name, (await member.call(Describe())).rebuilding)

    async def _copy_online(self, move: _Move) -> None:
        for _ in range(MAX_ROUNDS):
            before = move.copied_bytes
            try:
                await self._copy(move, urgent=False)
            except OSError as error:
                if error.errno != errno.ESTALE:  # that is a truncation, which the next round applies
                    raise
            else:
                if move.copied_bytes - before <= PULL_BYTES:
                    return

    async def _finish(self, move: _Move) -> None:
        context, holder = self._context, self._store.new_id()
        try:
            await self._hold_back_writers(move.ino, holder)
            await self._copy(move, urgent=True)
        except OSError:
            context.tokens.drop_client(holder)
            context.dispatcher.pump()
            raise
        else:
            # No wait may come between these two, or a writer would get in first.
            context.tokens.drop_client(holder)
            await context.requests.change_as_server(partial(self._swap, move), first=True)
        finally:
            with contextlib.suppress(OSError):
                context.requests.reap([move.ino])

    async def _hold_back_writers(self, ino: int, holder: int) -> None:
        """Takes a read token on the whole file, for a client that does not exist and never yields it."""
        tokens, dispatcher, held = self._context.tokens, self._context.dispatcher, trio.Event()

        def attempt(job: Job, _: None) -> Done:
            if not tokens.admit(job, [writers_of(ino)]):
                raise Blocked
            tokens.grant(holder, ino, READ_ALL)
            held.set()
            return Done()

        dispatcher.start(attempt, None, first=False)
        dispatcher.pump()
        await held.wait()

    async def _copy(self, move: _Move, *, urgent: bool) -> None:
        """Put every committed write on the successors' disks, and on a write quorum of each new column.

        A client's fsync counts on that for the writes that the leaving server acknowledged.
        """
        file, recipe = self._current(move)
        if move.copied == (file.version, recipe.generation):
            return
        spans = extents_within(self._store, file, EVERYTHING)
        self._store.sync_if_needed()

        async def copy_column(column: int) -> None:
            successor = move.successors[column]
            servers = (*recipe.columns[column], successor)
            job = ResyncResult(recipe, column, servers, urgent, partial(move.count, column))
            await self._resync.level(job, spans)
            level = [name for name in move.new_column(column) if name not in job.failures]
            if successor not in level or len(level) < recipe.write_quorum or not job.is_conclusive:
                raise job.failures.get(successor) or next(iter(job.failures.values()))
            if recipe.generation:
                await self._registry.member(successor).call(Truncate(recipe.object_ref(column)))
            if file.blocks:
                request = Sync([recipe.object + column], [])
                await for_each(level, partial(self._sync, request), len(level))

        await for_each(move.successors, copy_column, len(move.successors))
        for name in move.losses:
            member = self._registry.member(name)
            member.health = await member.call(Describe())
        move.copied = file.version, recipe.generation

    async def _sync(self, request: Sync, name: str) -> None:
        await self._registry.member(name).call(request)

    def _swap(self, move: _Move) -> Change:
        store, (file, recipe) = self._store, self._current(move)
        candidates = self._registry.candidates()
        if move.copied != (file.version, recipe.generation) or any(
            name not in candidates or self._registry.member(name).loss != loss
            for name, loss in move.losses.items()
        ):
            raise fail(errno.EAGAIN)
        for column, name in move.successors.items():
            object_id = recipe.object + column
            store.execute("DELETE FROM garbage WHERE server = ? AND object = ?", (name, object_id))
            store.add_garbage(move.leaving, object_id)
        store.execute("UPDATE repairs SET noted = ? WHERE ino = ?", (store.new_id(), move.ino))
        columns = tuple(move.new_column(column) for column in range(recipe.stripe_width))
        store.put(replace(file, recipe=replace(recipe, columns=columns)))
        return Change(move.ino, [content_of(move.ino)], durable=True)

    def _current(self, move: _Move) -> tuple[Attributes, Recipe]:
        file = self._store.find(move.ino)
        if file and file.recipe and file.recipe.object == move.recipe.object:
            return file, file.recipe
        raise fail(errno.EAGAIN)
