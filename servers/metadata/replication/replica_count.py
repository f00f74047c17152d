"""Raises or lowers the number of copies of a file that holds data, for `pfs layout --replicas`."""

import errno
import logging
from dataclasses import dataclass, field

import trio

from pfsfuse.errors import fail
from pfsfuse.protocol.attributes import check_changeable
from pfsfuse.protocol.messages.base import Done
from pfsfuse.protocol.messages.membership import ChangeReplicas
from pfsfuse.servers.metadata.db import shares
from pfsfuse.servers.metadata.replication.migration import FILES_AT_ONCE, Migration
from pfsfuse.servers.metadata.service.context import Context
from pfsfuse.servers.metadata.tokens.dispatcher import Job

log = logging.getLogger(__name__)
ANSWER_WITHIN_S = 0.05
MAX_CHANGES = 1024  # that wait, run, or have failed without anyone asking
MAX_TRIES = 20
RETRY_S = 0.1
KEEP_ERROR_S = 5.0


@dataclass(slots=True)
class _Change:
    ended: trio.Event = field(default_factory=trio.Event)
    error: OSError | None = None


class ReplicaCount:
    """Serves `ChangeReplicas`, which a client sends from within setxattr.

    The kernel holds the file's lock for that call, so the answer never waits for a long copy: it is
    EINPROGRESS, and the caller repeats the request. Nothing is stored. After a restart of the metadata
    server, the next repetition starts the work again.
    """

    def __init__(self, context: Context, migration: Migration) -> None:
        self._context, self._migration = context, migration
        self._changes: dict[tuple[int, int], _Change] = {}  # by inode and number of replicas
        self._limit = trio.CapacityLimiter(FILES_AT_ONCE)
        context.dispatcher.route_task(ChangeReplicas, self._change)

    async def _change(self, job: Job, request: ChangeReplicas) -> Done:
        context = self._context
        key = request.ino, request.replicas or context.config.replicas
        context.placement.check(0, key[1])
        change = self._changes.get(key)
        if change is None and len(self._changes) < MAX_CHANGES:
            change = self._changes[key] = _Change()
            context.nursery.start_soon(self._run, key, change)
        if change:
            with trio.move_on_after(ANSWER_WITHIN_S):
                await change.ended.wait()
                self._forget(key, change)
                if change.error:
                    raise fail(change.error.errno or errno.EIO, change.error.strerror or "")
                return Done()
        raise fail(errno.EINPROGRESS, "the copies are being made")

    async def _run(self, key: tuple[int, int], change: _Change) -> None:
        try:
            async with self._limit:
                await self._change_with_layers(*key)
        except OSError as error:
            log.info("cannot give inode %d %d replicas: %s", *key, error.strerror)
            change.error = error
        change.ended.set()
        if change.error:
            await trio.sleep(KEEP_ERROR_S)
        self._forget(key, change)

    async def _change_with_layers(self, ino: int, replicas: int) -> None:
        """A layer gets more copies with any file that reads it, and fewer only with its one reader."""
        store = self._context.store
        check_changeable(store.get(ino))
        for layer in map(store.committed, shares.layers_of(store, ino)):
            if layer and layer.recipe and layer.recipe.replicas != replicas:
                readers = {reader for reader, _, _ in shares.readers_of(store, layer.ino)}
                is_own = readers == {ino} and not self._context.files.layers.is_kept(layer)
                if is_own or layer.recipe.replicas < replicas:
                    await self._migrate(layer.ino, replicas)
        await self._migrate(ino, replicas)  # last, since the caller takes this for the end

    async def _migrate(self, ino: int, replicas: int) -> None:
        for _ in range(MAX_TRIES):
            file = self._context.store.get(ino)
            if not (recipe := file.recipe):
                raise fail(errno.EINVAL, "only a regular file has replicas")
            if recipe.replicas == replicas:
                return
            try:
                columns = self._context.placement.with_replicas(file, recipe, replicas)
                await self._migration.move(ino, recipe, columns)
                return
            except OSError as error:
                if error.errno != errno.EAGAIN:
                    raise
            await trio.sleep(RETRY_S)
        raise fail(errno.EINPROGRESS, "the file is being moved or rewritten")

    def _forget(self, key: tuple[int, int], change: _Change) -> None:
        if self._changes.get(key) is change:
            del self._changes[key]
