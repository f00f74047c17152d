"""Checks that the file servers hold the blocks that the metadata names, and repairs replicas from others.

Files change meanwhile. A fault counts only if the file's recipe and extents were the same before the
file servers were asked and after they answered.
"""

import contextlib
import errno
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import trio

from pfsfuse.monitoring.text import span
from pfsfuse.protocol.attributes import Attributes
from pfsfuse.protocol.messages.base import ReplyT, Request
from pfsfuse.protocol.messages.data import MAX_DESCRIBED, Blocks, Pull, Read, ReadMode, Sync
from pfsfuse.protocol.messages.maintenance import Verdict
from pfsfuse.protocol.ranges import Range, RangeSet
from pfsfuse.protocol.recipe import ObjectRef, Recipe
from pfsfuse.servers.metadata.db.counters import RESTORED_GENERATION, counter
from pfsfuse.servers.metadata.db.fileservers.damage import note_damage
from pfsfuse.servers.metadata.db.maintenance import live
from pfsfuse.servers.metadata.db.maintenance.scratch import ScratchDatabase
from pfsfuse.servers.metadata.maintenance.fsck.channels import CheckChannels
from pfsfuse.servers.metadata.maintenance.fsck.screening import Screening, before_restore
from pfsfuse.servers.metadata.maintenance.progress_queue import ProgressQueue
from pfsfuse.servers.metadata.namespace.change import Change, writers_of
from pfsfuse.servers.metadata.namespace.extents import extents_within
from pfsfuse.servers.metadata.service.context import Context
from pfsfuse.servers.metadata.tokens.manager import SERVER

FILES_AT_ONCE = 8
PAGES_AT_ONCE = 3
PAGE_INODES = 512
VERIFIED_BYTES = 16 << 20  # of a file in one step
TRIES = 3
DAMAGED, MISSING, STALE = "damaged", "missing", "out of date"


class Fault(NamedTuple):
    kind: str
    server: str
    column: int
    source: str  # a replica that has the newest version intact, or ""


@dataclass(slots=True)
class Look:
    """One look at some blocks of a file. Those in `faults` count blocks of the column's object."""

    file: Attributes
    recipe: Recipe
    extents: list[Range]
    is_provisional: bool  # its writer sent the commit beside the data, which may yet be on its way
    faults: dict[Fault, RangeSet] = field(default_factory=lambda: defaultdict(RangeSet))
    refusals: dict[str, str] = field(default_factory=dict)  # by server
    is_outdated: bool = False  # a file server knows a later generation


class BlockCheck:
    """Goes through the inodes a page at a time. `Screening` clears the small files that are in order with
    one request to each server, and every other file is looked at by itself, a window of blocks at a time.
    """

    def __init__(
        self,
        context: Context,
        scratch: ScratchDatabase,
        channels: CheckChannels,
        progress: ProgressQueue,
        *,
        verify: bool,
        repair: bool,
    ) -> None:
        self._store, self._scratch, self._channels = context.store, scratch, channels
        self._progress, self._requests = progress, context.requests
        self._mode, self._repair = ReadMode.VERIFY if verify else ReadMode.DESCRIBE, repair
        self._step = min(MAX_DESCRIBED, VERIFIED_BYTES // context.config.block_bytes if verify else 1 << 62)
        self._restored = counter(context.store.database, RESTORED_GENERATION)
        self._tokens, self._one_page = context.tokens, trio.Lock()

    async def run(self) -> None:
        pages = self._pages()
        async with trio.open_nursery() as nursery:
            for _ in range(PAGES_AT_ONCE):
                nursery.start_soon(self._check_pages, pages)

    def _pages(self) -> Iterator[list[bytes]]:
        after = 0
        while rows := live.encoded_inodes(self._store.database, after, self._scratch.last_ino, PAGE_INODES):
            after = rows[-1][0]
            yield [row[1] for row in rows]

    async def _check_pages(self, pages: Iterator[list[bytes]]) -> None:
        for page in pages:
            self._store.sync_if_needed()  # a file server takes up the generation that it is asked with
            screening = Screening(self._channels, self._mode, self._step, self._restored)
            files = iter(await screening.doubtful_among(page))
            self._progress.done_bytes += screening.cleared_bytes
            async with self._one_page, trio.open_nursery() as nursery:
                for _ in range(FILES_AT_ONCE):
                    nursery.start_soon(self._check_files, files)

    async def _check_files(self, files: Iterator[int]) -> None:
        for ino in files:
            await trio.lowlevel.checkpoint()
            first = self._next_filled(ino, 0)
            while first is not None:
                await self._check(ino, (first, first + self._step))
                first = self._next_filled(ino, first + self._step)

    def _next_filled(self, ino: int, block: int) -> int | None:
        file = self._store.find(ino)
        if not (file and file.recipe) or block * file.recipe.block_size >= file.size:
            return None
        if not file.sparse:
            return block if block < file.blocks else None
        start = live.next_extent_start(self._store.database, ino, block)
        return None if start is None else max(start, block)

    async def _check(self, ino: int, window: Range) -> None:
        look = await self._look(ino, window)
        if look and look.faults and look.is_provisional:
            # A writer waits for its data before it gives up its token, which confirms the commit.
            await self._requests.change_as_server(lambda: Change(ino, [writers_of(ino)]))
            look = await self._look(ino, window)
        if look and look.is_provisional:
            look.faults = {fault: blocks for fault, blocks in look.faults.items() if fault.kind == DAMAGED}
        if look:
            recipe = look.recipe
            self._progress.done_bytes += RangeSet(look.extents).total() * recipe.block_size * recipe.replicas
        if look and look.faults and look.recipe.replicas > 1:
            look = await self._without_excused(ino, window)
        if not look:
            return
        for server, cause in look.refusals.items():
            await self._progress.report(f"{self._scratch.describe(ino)}: cannot be read on {server}: {cause}")
        left = await self._copy_from_replicas(look, window) if self._repair else look.faults
        if any(not fault.source for fault in left):
            note_damage(self._store, ino)
        for fault, blocks in look.faults.items():
            numbers = (look.recipe.file_block(fault.column, n) for run in blocks for n in range(*run))
            spans = ", ".join(span(*run) for run in RangeSet((n, n + 1) for n in numbers))
            which = f"block {spans} is" if blocks.total() == 1 else f"blocks {spans} are"
            text = f"{self._scratch.describe(ino)}: {which} {fault.kind} on {fault.server}"
            text += f"; {fault.source} has a good copy" if fault.source else "; no good copy was found"
            await self._progress.report(text, Verdict.PROBLEM if fault in left else Verdict.REPAIRED)

    async def _without_excused(self, ino: int, window: Range) -> Look | None:
        """Looks again, knowing this time what was under way before the look as well as after."""
        excused = self._excused_kinds(ino)
        if look := await self._look(ino, window):
            excused |= self._excused_kinds(ino)
            if look.is_provisional or self._store.get(ino).version != look.file.version:
                excused |= {MISSING, STALE}
            look.faults = {
                fault: blocks
                for fault, blocks in look.faults.items()
                if fault.kind not in excused or not fault.source
            }
        return look

    def _excused_kinds(self, ino: int) -> set[str]:
        """Replicas may differ while a catch-up is due, or until a writer reports which of them it missed."""
        if live.is_listed(self._store.database, "repairs", ino):
            return {MISSING, STALE}
        return {STALE} if live.is_listed(self._store.database, "writers", ino) else set()

    async def _copy_from_replicas(self, look: Look, window: Range) -> dict[Fault, RangeSet]:
        """Returns the faults that remain."""
        repairable = [fault for fault in look.faults if fault.source]
        for fault in repairable:
            address = self._channels.by_name[fault.source].address
            pull_from = partial(Pull, source=fault.source, host=address.host, port=address.port)
            with contextlib.suppress(OSError):  # the second look tells
                for first, end in look.faults[fault]:
                    pull = partial(pull_from, first=first, count=end - first)
                    await self._ask(fault.server, look.recipe, fault.column, pull)
                await self._channels.call(fault.server, Sync([look.recipe.object + fault.column], []))
        after = await self._look(look.file.ino, window) if repairable else None
        if not after:
            return look.faults
        unheard = after.refusals.keys() | self._channels.away.keys()
        return {
            fault: blocks
            for fault, blocks in look.faults.items()
            if fault.server in unheard
            or any(
                other[:3] == fault[:3] and any(still.overlaps(*run) for run in blocks)
                for other, still in after.faults.items()
            )
        }

    async def _look(self, ino: int, window: Range) -> Look | None:
        """None if the file has gone, or keeps changing its recipe."""
        for _ in range(TRIES):
            if not (look := self._current(ino, window)):
                return None
            self._store.sync_if_needed()  # a file server takes up the generation that it is asked with
            answers: dict[int, dict[str, Blocks]] = defaultdict(dict)
            async with trio.open_nursery() as nursery:
                for column, servers in enumerate(look.recipe.columns):
                    if wanted := _in_column(look.recipe, column, look.extents):
                        for server in servers:
                            hull = wanted[0][0], wanted[-1][1]
                            nursery.start_soon(self._read, look, column, server, hull, answers[column])
            if look.is_outdated:  # a client may have moved on, with a change that is not committed yet
                await self._requests.recall_all()
            after = self._current(ino, window)
            if after and _placing(after.recipe) == _placing(look.recipe):
                filled = RangeSet(after.extents)
                kept = [part for extent in look.extents for part in filled.within(*extent)]
                for column, by_server in answers.items():
                    _judge(look, column, _in_column(look.recipe, column, kept), by_server)
                return look
        return None

    def _current(self, ino: int, window: Range) -> Look | None:
        file = self._store.find(ino)
        if not (file and file.recipe):
            return None
        within_size = window[0], min(window[1], -(-file.size // file.recipe.block_size))
        # The row outlasts the doubt, which ends with the writer's token or, if it is lost, with its check.
        is_alive = live.provisional_writer_is_alive(self._store.database, ino)
        is_provisional = is_alive is not None and (
            not is_alive or bool(self._tokens.other_writers(ino, SERVER))
        )
        return Look(file, file.recipe, extents_within(self._store, file, within_size), is_provisional)

    async def _read(
        self, look: Look, column: int, server: str, blocks: Range, into: dict[str, Blocks]
    ) -> None:
        read = partial(Read, first=blocks[0], count=blocks[1] - blocks[0], mode=self._mode)
        try:
            into[server] = await self._ask(server, look.recipe, column, read)
        except OSError as error:
            look.is_outdated |= error.errno == errno.ESTALE
            if error.errno != errno.EAGAIN:
                look.refusals[server] = error.strerror or ""

    async def _ask(
        self, server: str, recipe: Recipe, column: int, request: Callable[[ObjectRef], Request[ReplyT]]
    ) -> ReplyT:
        if (uncut := before_restore(recipe, self._restored)) is not recipe:
            try:
                return await self._channels.call(server, request(uncut.object_ref(column)))
            except OSError as error:
                if error.errno != errno.ESTALE:
                    raise
        return await self._channels.call(server, request(recipe.object_ref(column)))


def _placing(recipe: Recipe) -> object:
    return recipe.object, recipe.generation, recipe.columns


def _in_column(recipe: Recipe, column: int, extents: list[Range]) -> list[Range]:
    return list(RangeSet(recipe.column_blocks(column, extent) for extent in extents))


def _judge(look: Look, column: int, wanted: list[Range], answers: dict[str, Blocks]) -> None:
    versions = {name: {info.block: info.version for info in reply.blocks} for name, reply in answers.items()}
    damaged = {name: set(reply.damaged) for name, reply in answers.items()}
    all_answered = len(answers) == look.recipe.replicas
    for block in (block for run in wanted for block in range(*run)):
        held = {name: known[block] for name, known in versions.items() if block in known}
        newest = max(held.values(), default=None)
        good = [name for name, version in held.items() if version == newest and block not in damaged[name]]
        for name, reply in answers.items():
            if block in damaged[name]:
                kind = DAMAGED
            elif not held and all_answered:
                kind = MISSING
            elif good and name not in good and not reply.rebuilding:
                kind = STALE if name in held else MISSING
            else:
                continue
            look.faults[Fault(kind, name, column, good[0] if good else "")].add(block, block + 1)
