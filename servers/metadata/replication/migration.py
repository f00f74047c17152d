"""Changes which servers keep one file, while clients use the file."""

import contextlib
import errno
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

from msgspec.structs import replace

from pfsfuse.errors import fail
from pfsfuse.protocol.attributes import Attributes
from pfsfuse.protocol.messages.data import Delete, Describe, Sync, Truncate
from pfsfuse.protocol.ranges import EVERYTHING
from pfsfuse.protocol.recipe import Columns, Recipe
from pfsfuse.servers.metadata.db.fileservers import repairs
from pfsfuse.servers.metadata.db.fileservers.garbage import remove_garbage
from pfsfuse.servers.metadata.db.inode_scan import for_each
from pfsfuse.servers.metadata.namespace.change import Change, content_of, writers_of
from pfsfuse.servers.metadata.namespace.extents import extents_within
from pfsfuse.servers.metadata.replication.resync import PULL_BYTES, ColumnResync, ReplicaResync
from pfsfuse.servers.metadata.service.context import Context
from pfsfuse.servers.metadata.service.requests import READ_ALL
from pfsfuse.servers.metadata.tokens.dispatcher import Blocked, Job
from pfsfuse.servers.metadata.tokens.manager import SERVER

FILES_AT_ONCE = 8  # that one drain or rebalance moves
MAX_ROUNDS = 3  # of copying before writers have to wait
COLUMNS_AT_ONCE = 4


@dataclass(slots=True)
class _Move:
    ino: int
    old: Recipe  # as it was at the start
    new: Recipe
    on_copied: Callable[[int], None]
    losses: dict[str, int] = field(default_factory=dict)  # `Health.rebuilding` of the required servers
    copied: tuple[int, int] | None = None  # the version and generation up to which the copy is complete
    copied_bytes: int = 0

    @property
    def changed_columns(self) -> list[int]:
        return [column for column, names in enumerate(self.old.columns) if names != self.new.columns[column]]

    @property
    def lowers_replicas(self) -> bool:
        return self.new.replicas < self.old.replicas

    def joining(self, column: int) -> list[str]:
        return [name for name in self.new.columns[column] if name not in self.old.columns[column]]

    def leaving(self, column: int) -> list[str]:
        return [name for name in self.old.columns[column] if name not in self.new.columns[column]]

    def required(self, column: int) -> list[str]:
        """The servers that must have every block before the recipe changes."""
        return list(self.new.columns[column]) if self.lowers_replicas else self.joining(column)

    def count(self, column: int, server: str, size: int) -> None:
        if server not in self.old.columns[column]:
            self.copied_bytes += size
            self.on_copied(size)


class Migration:
    """Gives a file other servers, or more or fewer of them. Drain, rebalance and `pfs layout` call it.

    The copy is made with clients at work. Writers then wait while it catches up and reaches the disk, and
    the recipe changes before they go on. That change is the commit point. Until then the new copies are
    recorded as garbage, and from then on the old ones, so a crash at any step leaves nothing behind.
    """

    def __init__(self, context: Context, resync: ReplicaResync) -> None:
        self._context, self._resync = context, resync
        self._store, self._registry = context.store, context.registry
        self._moving: set[int] = set()  # by the recipe's object

    async def move(
        self, ino: int, old: Recipe, columns: Columns, on_copied: Callable[[int], None] = lambda size: None
    ) -> None:
        """Raises EAGAIN if the file no longer lies where `old` says, or if another move has it."""
        new = replace(old, columns=columns)
        if new.replicas != old.replicas:
            new.write_quorum, new.read_quorum = self._context.placement.quorums(new.replicas)
        move = _Move(ino, old, new, on_copied)
        self._current(move)
        if old.object in self._moving:
            raise fail(errno.EAGAIN)
        self._moving.add(old.object)
        try:
            with self._registry.pin(old):
                await self._prepare(move)
                await self._copy_online(move)
                await self._finish(move)
            self._registry.moved_files += 1
        finally:
            self._moving.remove(old.object)
            self._store.note_chores()

    async def _prepare(self, move: _Move) -> None:
        for column in move.changed_columns:
            for name in move.joining(column):
                member, object_id = self._registry.member(name), move.old.object + column
                async with member.deleting:
                    with self._store.transaction():
                        self._store.add_garbage(name, object_id)
                    await member.call(Delete([object_id]))  # an earlier copy may have missed truncations
            for name in move.required(column):
                if name not in move.losses:
                    move.losses[name] = (await self._registry.member(name).call(Describe())).rebuilding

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
        context = self._context
        self._store.reserve_ids()
        holder = self._store.new_id()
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
        tokens = self._context.tokens

        def attempt(job: Job) -> None:
            self._store.find(ino)  # recalls a client that holds the inode exclusively
            if not tokens.admit(job, [writers_of(ino)]):
                raise Blocked
            tokens.grant(holder, ino, READ_ALL)

        await self._context.requests.run_as_server(attempt, first=False)

    async def _copy(self, move: _Move, *, urgent: bool) -> None:
        """Put every committed write on the required servers' disks, and on a write quorum of each column.

        A client's fsync counts on that for the writes that a leaving server acknowledged.
        """
        file, recipe = self._current(move)
        if move.copied == (file.version, recipe.generation):
            return
        # A writer's commit can arrive before its data, so the version proves nothing while there is one.
        has_writers = self._context.dispatcher.in_grace or self._context.tokens.other_writers(
            file.ino, SERVER
        )
        spans = extents_within(self._store, file, EVERYTHING)
        self._store.sync_if_needed()

        async def copy_column(column: int) -> None:
            servers = (*recipe.columns[column], *move.joining(column))
            job = ColumnResync(recipe, column, servers, urgent, partial(move.count, column))
            # The copies that are about to go may be the only intact ones.
            job.verifies = move.lowers_replicas and not urgent
            await self._resync.run(job, spans)
            complete = [name for name in move.new.columns[column] if name not in job.failures]
            failed = [job.failures[name] for name in move.required(column) if name in job.failures]
            if failed or len(complete) < move.new.write_quorum or not job.is_conclusive:
                raise (failed or list(job.failures.values()))[0]
            for name in move.joining(column) if recipe.generation else ():
                await self._registry.member(name).call(Truncate(recipe.object_ref(column)))
            if file.blocks:
                await for_each(
                    complete, partial(self._sync, Sync([recipe.object + column], [])), len(complete)
                )

        await for_each(move.changed_columns, copy_column, COLUMNS_AT_ONCE)
        for name in move.losses:
            member = self._registry.member(name)
            member.health = await member.call(Describe())
        move.copied = None if has_writers and not urgent else (file.version, recipe.generation)

    async def _sync(self, request: Sync, name: str) -> None:
        await self._registry.member(name).call(request)

    def _swap(self, move: _Move) -> Change:
        store, (file, recipe) = self._store, self._current(move)
        joining = {name for column in move.changed_columns for name in move.joining(column)}
        members = self._registry.members
        if (
            move.copied != (file.version, recipe.generation)
            or not joining <= self._registry.candidates().keys()
            or any(name not in members or members[name].loss != loss for name, loss in move.losses.items())
        ):
            raise fail(errno.EAGAIN)
        for column in move.changed_columns:
            for name in move.joining(column):
                remove_garbage(store.database, name, [recipe.object + column])
            for name in move.leaving(column):
                store.add_garbage(name, recipe.object + column)
        new = move.new
        recipe = replace(
            recipe, columns=new.columns, write_quorum=new.write_quorum, read_quorum=new.read_quorum
        )
        if recipe.replicas > 1:
            repairs.note_again(store.database, move.ino, store.new_id())
        else:
            recipe.suspect = False
            repairs.remove_file(store.database, move.ino)
        store.put(replace(file, recipe=recipe))
        return Change(move.ino, [content_of(move.ino)], durable=True)

    def _current(self, move: _Move) -> tuple[Attributes, Recipe]:
        file, old = self._store.find(move.ino), move.old
        if file and file.recipe and (file.recipe.object, file.recipe.columns) == (old.object, old.columns):
            return file, file.recipe
        raise fail(errno.EAGAIN)
