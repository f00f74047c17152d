"""Clears many small files at once, so that only the doubtful ones cost requests of their own."""

from collections import defaultdict

import msgspec
import trio
from msgspec.structs import replace

from pfsfuse.protocol.attributes import Attributes
from pfsfuse.protocol.messages.data import Blocks, Inspect, Read, ReadMode
from pfsfuse.protocol.recipe import Recipe
from pfsfuse.servers.metadata.db.store import decode_attributes
from pfsfuse.servers.metadata.maintenance.fsck.channels import CheckChannels

MAX_BLOCKS = 64  # of a file that is screened


class Screening:
    """One page of inodes. A file is cleared if every replica has each of its blocks, intact and in the
    same version. Nothing is reported from here, so a file that changes meanwhile is merely doubtful."""

    def __init__(self, channels: CheckChannels, mode: ReadMode, max_blocks: int, restored: int) -> None:
        self.cleared_bytes = 0
        self._channels, self._mode, self._restored = channels, mode, restored
        self._max_blocks = max_blocks  # in one request
        self._reads: dict[str, list[Read]] = defaultdict(list)  # by server
        self._inode_of: dict[int, int] = {}  # by object
        self._versions: dict[int, object] = {}  # by object: as the first replica to answer has them
        self._bytes: dict[int, int] = {}  # by inode
        self._doubtful: set[int] = set()

    async def doubtful_among(self, encoded_inodes: list[bytes]) -> list[int]:
        for encoded in encoded_inodes:
            try:
                file = decode_attributes(encoded)
            except (msgspec.DecodeError, TypeError):
                continue  # the check of the metadata reports it
            if file.recipe and file.blocks and file.size:
                self._plan(file, file.recipe)
        async with trio.open_nursery() as nursery:
            for server, reads in self._reads.items():
                nursery.start_soon(self._ask, server, reads)
        self.cleared_bytes = sum(size for ino, size in self._bytes.items() if ino not in self._doubtful)
        return sorted(self._doubtful)

    def _plan(self, file: Attributes, recipe: Recipe) -> None:
        blocks = min(file.blocks, -(-file.size // recipe.block_size))
        if file.sparse or blocks > min(MAX_BLOCKS, self._max_blocks):
            self._doubtful.add(file.ino)
            return
        size, recipe = blocks * recipe.block_size, before_restore(recipe, self._restored)
        self._bytes[file.ino] = size * recipe.replicas
        for column, servers in enumerate(recipe.columns):
            if not (count := recipe.column_size(column, size) // recipe.block_size):
                break
            read = Read(recipe.object_ref(column), 0, count, self._mode)
            if self._inode_of.setdefault(read.ref.object, file.ino) != file.ino:
                self._doubtful.update((file.ino, self._inode_of[read.ref.object]))
            for server in servers:
                self._reads[server].append(read)

    async def _ask(self, server: str, reads: list[Read]) -> None:
        batch: list[Read] = []
        blocks = 0
        for read in reads:
            if blocks + read.count > self._max_blocks:
                await self._judge(server, batch)
                batch, blocks = [], 0
            batch.append(read)
            blocks += read.count
        await self._judge(server, batch)

    async def _judge(self, server: str, reads: list[Read]) -> None:
        try:
            answers = (await self._channels.call(server, Inspect(reads))).answers
        except OSError:
            if server not in self._channels.away:  # which is reported once, not for each file
                self._doubtful.update(self._inode_of[read.ref.object] for read in reads)
            return
        for read, answer in zip(reads, answers, strict=True):
            if isinstance(answer, Blocks) and len(answer.blocks) == read.count and not answer.damaged:
                versions = [info.version for info in answer.blocks]
                if self._versions.setdefault(read.ref.object, versions) == versions:
                    continue
            self._doubtful.add(self._inode_of[read.ref.object])


def before_restore(recipe: Recipe, restored_generation: int) -> Recipe:
    """A mere check must not apply the truncation that a restore adds: a newer backup may yet be restored."""
    if recipe.generation and recipe.generation == restored_generation:
        return replace(recipe, generation=recipe.generation - 1, cuts=recipe.cuts[:-1])
    return recipe
