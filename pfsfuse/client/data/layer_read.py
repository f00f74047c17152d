"""Reads a run of a file whose blocks may lie in layers: those that it shares with snapshots and clones."""

from collections.abc import Awaitable, Callable, Iterator
from functools import partial
from typing import TypeVar

import trio

from pfsfuse.client.cache.inode import File, Inode
from pfsfuse.client.cache.inode_table import InodeTable
from pfsfuse.client.data.quorum_read import QuorumReader
from pfsfuse.client.metadata.namespace import Namespace
from pfsfuse.errors import first_cause
from pfsfuse.protocol.messages.data import TRANSFER_BYTES
from pfsfuse.protocol.recipe import Recipe, Run
from pfsfuse.protocol.shares import Share
from pfsfuse.rpc.frames import Buffer

T = TypeVar("T")
OWN = 0  # in place of a layer's number: the blocks are in the file's own objects
Parts = list[tuple[int, Buffer]]  # an offset in the run, and the bytes that lie there


class LayerReader:
    """Has `QuorumReader`'s methods, and passes a run without shared blocks straight on.

    The file's token covers its shared blocks, since a layer never changes. A layer can move to other servers,
    though, and no token stops that: the caller is pinned, and must not wait for one. So a read that may have
    gone to the wrong servers checks the layer's recipe afterwards, and is repeated if that has changed.
    """

    def __init__(self, names: Namespace, table: InodeTable, quorum_reader: QuorumReader) -> None:
        self._names, self._table, self._quorum_reader = names, table, quorum_reader

    async def fetch(self, file: File, run: Run) -> Buffer:
        if not (file.shares and (shares := _shares_of(file, run))):
            return await self._quorum_reader.fetch(file, run)
        parts: Parts = []

        async def fetch_share(share: Share) -> None:
            async def read(source: File) -> Parts:
                fetch = self._quorum_reader.fetch
                return [
                    _placed(run, share, source, each, await fetch(source, each))
                    for each in _runs(source, share)
                ]

            parts.extend(await (read(file) if share.layer == OWN else self._from_layer(share.layer, read)))

        try:
            async with trio.open_nursery() as nursery:
                for share in shares[1:]:
                    nursery.start_soon(fetch_share, share)
                await fetch_share(shares[0])
        except ExceptionGroup as errors:
            raise first_cause(errors) from None
        return _joined(parts)

    async def fetch_part(self, file: File, block: int, start: int, length: int) -> bytes | None:
        fetch_part = self._quorum_reader.fetch_part
        if block in file.extents or not (file.shares and (shares := file.shares.within(block, block + 1))):
            return await fetch_part(file, block, start, length)
        if shares[0].tail:
            return None
        return await self._from_layer(
            shares[0].layer, lambda layer: fetch_part(layer, shares[0].first, start, length)
        )

    def start_only_copy(
        self, file: File, run: Run, on_done: Callable[[Buffer | None], None]
    ) -> Callable[[], None] | None:
        """Returns None, and starts nothing, unless every layer's recipe is current and has no replicas."""
        start = self._quorum_reader.start_only_copy
        if not (file.shares and (shares := _shares_of(file, run))):
            return start(file, run, on_done)
        reads: list[tuple[Share, File, Run]] = []
        for share in shares:
            layer = None if share.layer == OWN else self._current(share.layer)
            source = file if share.layer == OWN else layer and layer.file
            if not source or source.recipe.replicas > 1:
                return None
            reads += [(share, source, each) for each in _runs(source, share)]
        parts: list[tuple[int, Buffer] | None] = []

        def arrive(share: Share, source: File, each: Run, data: Buffer | None) -> None:
            parts.append(None if data is None else _placed(run, share, source, each, data))
            if len(parts) == len(reads):
                on_done(None if None in parts else _joined(list(filter(None, parts))))

        cancels = [start(source, each, partial(arrive, share, source, each)) for share, source, each in reads]

        def cancel_all() -> None:
            for cancel in cancels:
                cancel()

        return cancel_all

    async def _from_layer(self, ino: int, read: Callable[[File], Awaitable[T]]) -> T:
        layer, recipe = await self._describe(ino)
        while True:
            error = None
            try:
                result = await read(File(layer, recipe, layer.attributes.size))
                if recipe.replicas == 1:  # a server that it has left has the right bytes or none
                    return result
            except OSError as failure:
                error = failure
            used, (layer, recipe) = recipe, await self._describe(ino)
            if (used.columns, used.generation) == (recipe.columns, recipe.generation):
                if error:
                    raise error
                return result

    def _current(self, ino: int) -> Inode | None:
        """An older recipe may name a server that is gone for good, and a read would wait for it."""
        layer = self._table.inodes.get(ino)
        return layer if layer and layer.is_current and self._names.is_leased else None

    async def _describe(self, ino: int) -> tuple[Inode, Recipe]:
        if not (layer := self._current(ino)):
            self._table.release(layer := await self._names.by_number(ino))
        assert layer.attributes.recipe
        return layer, layer.attributes.recipe


def _shares_of(file: File, run: Run) -> list[Share]:
    """They cover the run, with `OWN` between the others. Empty if none of its blocks is shared."""
    assert file.shares
    found, at = list[Share](), run.first
    for gap in file.extents.gaps(run.first, run.end):
        for share in file.shares.within(*gap):
            if at < share.start:
                found.append(Share(at, share.start, OWN, at))
            found.append(share)
            at = share.stop
    if found and at < run.end:
        found.append(Share(at, run.end, OWN, at))
    return found


def _runs(source: File, share: Share) -> Iterator[Run]:
    return source.recipe.runs(*share.in_layer, TRANSFER_BYTES // source.recipe.block_size)


def _placed(run: Run, share: Share, source: File, fetched: Run, data: Buffer) -> tuple[int, Buffer]:
    block_size = source.recipe.block_size
    if share.tail and fetched.end == share.in_layer[1]:
        data = memoryview(data)[: (fetched.end - fetched.first - 1) * block_size + share.tail]
    return (share.start + fetched.first - share.first - run.first) * block_size, data


def _joined(parts: Parts) -> Buffer:
    if len(parts) == 1:
        return parts[0][1]
    pieces, end = list[Buffer](), 0
    for offset, data in sorted(parts, key=lambda part: part[0]):
        pieces += bytes(offset - end), data
        end = offset + len(data)
    return b"".join(pieces)
