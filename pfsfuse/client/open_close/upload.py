"""Publishing: a private copy goes to a staging file, whose content is then swapped in."""

import errno
import stat

from pfsfuse.client.cache.inode import Handle, Inode
from pfsfuse.client.core import Core
from pfsfuse.client.metadata.tokens import file_of
from pfsfuse.client.open_close import disk
from pfsfuse.client.open_close.copy import Copy
from pfsfuse.errors import fail
from pfsfuse.protocol.attributes import ROOT, Attributes
from pfsfuse.protocol.messages import metadata as wire
from pfsfuse.protocol.messages.data import TRANSFER_BYTES
from pfsfuse.protocol.messages.quotas import Grow


async def upload(
    core: Core, inode: Inode, copy: Copy, lock_losses: int, *, durable: bool
) -> Attributes | None:
    """Returns the file as this made it, or None if a broken connection hid that.

    It fails unless `lock_losses` is still the client's count. A later loss takes the staging file with it.
    """
    if inode.attributes.quotas and copy.size > inode.attributes.size:
        # `Publish` decides. This keeps what cannot fit from being sent.
        await core.session.ask(Grow(inode.ino, 0, copy.size))
    old, staged = inode.attributes, await _create_like(core, inode)
    handle = core.open(staged, writable=True)
    core.table.release(staged)
    try:
        _check_locks(core, lock_losses)
        # The swap deletes the old content, so a power cut must not find the new one only in memory.
        await _stage(core, handle, copy, sync=durable or bool(old.size and copy.size))
        reply, inodes = await core.names.exchange(wire.Publish(inode.ino, staged.ino))
    except BaseException:
        core.table.lose_file(file_of(staged))  # or the flusher would go on with it
        raise
    finally:
        core.close(handle)
    for described in inodes:
        core.table.release(described)
    await core.tokens.announce_growth(file_of(inode), 0)
    if durable:
        await core.session.ask(wire.Persist())
    if reply.replayed:
        return None
    return next(entry.attributes for entry in reply.entries if entry.attributes.ino == inode.ino)


async def append_tail(
    core: Core, inode: Inode, copy: Copy, start: int, lock_losses: int, *, durable: bool
) -> None:
    """For an append-only file, which cannot be replaced: add what the copy has from `start` on."""
    await core.session.valid()
    handle = core.open(inode, writable=True)
    try:
        for offset in range(start, copy.size, TRANSFER_BYTES):
            _check_locks(core, lock_losses)
            await core.writer.write(handle, None, await copy.read(offset, TRANSFER_BYTES))
        await (core.fsync(handle) if durable else core.flush(handle))
    finally:
        core.close(handle)


def _check_locks(core: Core, lock_losses: int) -> None:
    if core.locks.losses != lock_losses:
        raise fail(errno.EIO, "a lock was lost with the lease while the file was open")


async def _create_like(core: Core, inode: Inode) -> Inode:
    old, recipe = inode.attributes, file_of(inode).recipe
    request = wire.Create(ROOT, b"", stat.S_IFREG | 0o600, old.uid, old.gid, write=True, is_staging=True)
    request.stripe_width, request.replicas = recipe.stripe_width, recipe.replicas
    try:
        return (await core.names.create(request))[0]
    except OSError as error:
        if error.errno != errno.EINVAL:
            raise
    request.stripe_width = 0  # the cluster has shrunk below the file's width
    return (await core.names.create(request))[0]


async def _stage(core: Core, handle: Handle, copy: Copy, *, sync: bool) -> None:
    for start, end in disk.pieces(copy.descriptor, 0, copy.size):
        await core.writer.write(handle, start, await copy.read(start, end - start))
    if file_of(handle.inode).size < copy.size:
        await core.writer.extend(handle.inode, copy.size)
    if sync:
        await core.fsync(handle)
    else:
        await core.committer.commit(file_of(handle.inode))
        handle.raise_new_error()
