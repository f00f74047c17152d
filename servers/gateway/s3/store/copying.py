"""Copies of objects and parts. They share the source's blocks where they can, and copy only the rest."""

import errno
from collections.abc import Awaitable, Callable, Sequence
from typing import TypeVar

from pfsfuse.client.cache.inode import Handle, Inode
from pfsfuse.client.core import Core
from pfsfuse.client.metadata.tokens import file_of
from pfsfuse.errors import fail
from pfsfuse.protocol.messages.data import TRANSFER_BYTES
from pfsfuse.rpc.frames import Buffer
from pfsfuse.servers.gateway.backends.cluster_versions import HeldVersion, VersionGone
from pfsfuse.servers.gateway.backends.staging import check_space, expect_stream
from pfsfuse.servers.gateway.s3.protocol.checksums import Hashes
from pfsfuse.servers.gateway.s3.store.tree import Tree

_Result = TypeVar("_Result")


async def sharing_if_still(copy: Callable[[bool], Awaitable[_Result]]) -> _Result:
    """Call `copy` with leave to share. If a writer changes the source meanwhile, call it again without.

    Sharing takes the source as it is by then, whereas reading gets the version that was checked.
    """
    try:
        return await copy(True)
    except VersionGone:
        return await copy(False)


async def copy_range(
    core: Core, source: HeldVersion, span: range, target: Handle, hashes: Hashes | None, *, may_share: bool
) -> None:
    """Into an empty file. With `hashes` all of the span is read, though what is shared is not written."""
    shared = 0
    if may_share:
        async with source.unguarded():
            shared = await _share(core, source.inode, span, target, 0)
    source.restrict(span if hashes else span[shared:])
    if hashes:
        await _read(source, span[:shared], hashes.update)
    await _copy(core, source, span[shared:], target, shared, hashes)


async def join_files(tree: Tree, files: Sequence[Inode], sizes: Sequence[int], target: Handle) -> None:
    """Lay files that never change end to end. One that does not start on a block's edge there is copied."""
    offset = 0
    for file, size in zip(files, sizes, strict=True):
        shared = await _share(tree.core, file, range(size), target, offset)
        if rest := range(shared, size):
            async with tree.cluster.versions.hold(file) as held:
                held.restrict(rest)
                await _copy(tree.core, held, rest, target, offset + shared, None)
        offset += size


async def _share(core: Core, source: Inode, span: range, target: Handle, offset: int) -> int:
    """Returns how many of the span's first bytes the target has now."""
    block_size = file_of(source).recipe.block_size
    if not span or span.start % block_size or offset % block_size:
        return 0
    return await core.writer.share(source, span.start, target, offset, len(span))


async def _copy(
    core: Core, source: HeldVersion, span: range, target: Handle, offset: int, hashes: Hashes | None
) -> None:
    async def write(data: Buffer) -> None:
        nonlocal offset
        if hashes:
            await hashes.update(data)
        await core.writer.write(target, offset, data)
        offset += len(data)

    await check_space(core, len(span))
    expect_stream(target, range(offset, offset + len(span)))
    await _read(source, span, write)


async def _read(source: HeldVersion, span: range, take: Callable[[Buffer], Awaitable[None]]) -> None:
    while span:
        if not (data := await source.read(span.start, min(len(span), TRANSFER_BYTES))):
            raise fail(errno.EIO, "the file shrank while it was being copied")
        await take(data)
        span = span[len(data) :]
