"""Shares a range of one file's blocks with another, for `copy_file_range`; and puts shared blocks on disk."""

import errno
import time
from collections import defaultdict

import trio
from msgspec.structs import replace

from pfsfuse.errors import fail
from pfsfuse.protocol.attributes import MAX_FILE_BYTES, check_changeable, stamped
from pfsfuse.protocol.messages.base import Done
from pfsfuse.protocol.messages.data import MAX_DESCRIBED, Sync
from pfsfuse.protocol.messages.snapshots import ShareBlocks, SharedBytes, SyncShared
from pfsfuse.protocol.ranges import Range, overlap, units_of
from pfsfuse.protocol.rules.names import PROTECTED
from pfsfuse.servers.metadata.db import shares
from pfsfuse.servers.metadata.db.inode_scan import for_each
from pfsfuse.servers.metadata.db.session_tables import SessionTables
from pfsfuse.servers.metadata.namespace.change import Change, commits_of, content_of
from pfsfuse.servers.metadata.service.context import Context
from pfsfuse.servers.metadata.tokens.dispatcher import Job
from pfsfuse.servers.metadata.tokens.open_files import OpenFiles

RETRY_S = 0.1


class SharedRanges:
    """Sharing is one transaction, for which the source's writers commit and the target loses every token."""

    def __init__(self, context: Context, tables: SessionTables, opens: OpenFiles) -> None:
        self._store, self._files, self._layers = context.store, context.files, context.files.layers
        self._requests, self._registry = context.requests, context.registry
        self._tables, self._opens, self._io_timeout_s = tables, opens, context.config.io_timeout_s
        context.dispatcher.route(ShareBlocks, self._share)
        context.dispatcher.route_task(SyncShared, self._sync)

    def _share(self, job: Job, request: ShareBlocks) -> SharedBytes:
        if (earlier := self._tables.subject_of_reply(job.client, job.call)) is not None:
            return SharedBytes(earlier)
        self._store.require_space()
        for ino in request.source, request.target:
            self._requests.wait_until_verified(job, ino)
        change = Change(
            request.target, [commits_of(request.source), content_of(request.target)], is_limited=True
        )
        with self._store.transaction():
            if length := self._sharable_bytes(request):
                self._replace_blocks(request, length, change)
            self._requests.admit(job, change)
            self._opens.admit_writer(job, request.target)
            self._tables.add_reply(job.client, job.call, length)
        return SharedBytes(length)

    def _sharable_bytes(self, request: ShareBlocks) -> int:
        (source, recipe), (target, target_recipe) = map(self._files.file, (request.source, request.target))
        check_changeable(target)
        if target.flags & PROTECTED or source.is_layer or target.is_layer:
            raise fail(errno.EPERM)
        block_size = recipe.block_size
        if request.source_offset % block_size or request.target_offset % block_size:
            raise fail(errno.EINVAL, "blocks can be shared only from their edges")
        length = max(0, min(request.length, source.size - request.source_offset))
        if request.source_offset + length < source.size or request.target_offset + length < target.size:
            length -= length % block_size
        if request.target_offset + length > MAX_FILE_BYTES:
            raise fail(errno.EFBIG)
        if source.ino == target.ino and overlap(*_spans(request, length, block_size)):
            raise fail(errno.EINVAL, "the two ranges overlap")
        return length if recipe.replicas == target_recipe.replicas else 0

    def _replace_blocks(self, request: ShareBlocks, length: int, change: Change) -> None:
        layers, demands, (target, recipe) = self._layers, change.demands, self._files.file(request.target)
        source_span, span = _spans(request, length, recipe.block_size)
        layers.writable(target, demands)
        copied = layers.shares_for_copy(self._store.get(request.source), source_span, demands)
        # Blocks of its own in the range go by way of a layer, from which the trimmer frees them.
        target = layers.without_own_blocks(self._store.get(target.ino), span, demands)
        target = layers.share(
            layers.unshare(target, span), [each.moved(span[0] - source_span[0]) for each in copied]
        )
        target = replace(target, size=max(target.size, request.target_offset + length))
        self._store.put(stamped(target, max(time.time_ns(), target.changed + 1)))

    async def _sync(self, job: Job, request: SyncShared) -> Done:
        """Waits for file servers that are away, as the rest of an fsync does."""
        deadline = trio.current_time() + self._io_timeout_s
        while error := await self._try_sync(request):
            if job.over or trio.current_time() > deadline:
                raise error
            await trio.sleep(RETRY_S)
        return Done()

    async def _try_sync(self, request: SyncShared) -> OSError | None:
        """Returns the error if servers that are away are its only cause, and raises any other."""
        objects: dict[str, list[int]] = defaultdict(list)  # by server
        quorums: set[tuple[tuple[str, ...], int]] = set()
        for layer in map(self._store.committed, shares.layers_of(self._store, request.ino)):
            if layer and (recipe := layer.recipe):
                for column, servers in enumerate(recipe.columns):
                    if recipe.column_size(column, layer.size):
                        quorums.add((servers, recipe.write_quorum))
                        for name in servers:
                            objects[name].append(recipe.object + column)
        errors: dict[str, OSError] = {}
        away: set[str] = set()

        async def sync(name: str) -> None:
            try:
                for start in range(0, len(objects[name]), MAX_DESCRIBED):
                    await self._registry.member(name).call(
                        Sync(objects[name][start : start + MAX_DESCRIBED], [])
                    )
            except OSError as error:
                errors[name] = fail(errno.EIO, f"cannot sync shared blocks: {error.strerror}")
                if not self._registry.is_up(name):
                    away.add(name)

        await for_each(objects, sync, len(objects))
        passing = None
        for servers, quorum in quorums:
            failed, spare = errors.keys() & servers, len(servers) - quorum
            if len(failed - away) > spare:
                raise errors[(failed - away).pop()]
            if len(failed) > spare:
                passing = errors[failed.pop()]
        return passing


def _spans(request: ShareBlocks, length: int, block_size: int) -> tuple[Range, Range]:
    return units_of(request.source_offset, length, block_size), units_of(
        request.target_offset, length, block_size
    )
