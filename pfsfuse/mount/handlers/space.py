"""The answer to STATFS: the cluster's space, or that of the quotas under which an inode lies."""

from struct import Struct
from typing import NamedTuple

from pfsfuse.client.cache.inode import Inode
from pfsfuse.client.core import Core
from pfsfuse.protocol.attributes import MAX_NAME_BYTES
from pfsfuse.protocol.messages.metadata import GetSpace
from pfsfuse.protocol.messages.quotas import GetQuotas

BLOCK_BYTES = 4096
# Blocks in all, free and available; files in all and free; block size, longest name, fragment size.
STATFS_OUT = Struct("=QQQQQIII28x")


class Room(NamedTuple):
    free: int  # first, so that the tightest room is the least
    total: int


async def describe_space(core: Core, inode: Inode) -> bytes:
    """Of nested quotas, the one with the least left counts: for bytes and for files separately."""
    known = await core.names.attributes(inode)
    space = await core.session.ask(GetSpace())
    uses = (await core.session.ask(GetQuotas(inode.ino, exact=False))).quotas if known.quotas_below else []
    free_blocks = space.free_bytes // BLOCK_BYTES
    blocks = Room(free_blocks, space.capacity_bytes // BLOCK_BYTES)
    if size := _tightest([(use.max_bytes, use.used_bytes) for use in uses]):
        blocks = Room(size.free // BLOCK_BYTES, -(-size.total // BLOCK_BYTES))
    files = _tightest([(use.max_files, use.used_files) for use in uses])
    if files is None:
        used_files = uses[0].used_files if uses else space.inodes
        files = Room(free_blocks, used_files + free_blocks)
    available = min(blocks.free, free_blocks)  # a quota may promise more than the cluster has
    return STATFS_OUT.pack(
        blocks.total,
        blocks.free,
        available,
        files.total,
        files.free,
        BLOCK_BYTES,
        MAX_NAME_BYTES,
        BLOCK_BYTES,
    )


def _tightest(limits_and_uses: list[tuple[int | None, int]]) -> Room | None:
    rooms = (Room(max(limit - used, 0), limit) for limit, used in limits_and_uses if limit is not None)
    return min(rooms, default=None)
