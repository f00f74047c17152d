"""Writing a whole file into a cluster before it has a name, for both the ds3 and the S3 interface."""

import contextlib
import dataclasses
import errno
import stat
from collections.abc import AsyncIterator, Iterator

import trio

from pfsfuse.api.walk import Place, Walk
from pfsfuse.client.cache.inode import Handle
from pfsfuse.client.core import Core, open_core
from pfsfuse.client.metadata.permissions import User
from pfsfuse.config import Config
from pfsfuse.errors import fail
from pfsfuse.protocol.attributes import APPEND_ONLY, IMMUTABLE, MAX_FILE_BYTES
from pfsfuse.protocol.messages import metadata as wire
from pfsfuse.protocol.messages.data import TRANSFER_BYTES
from pfsfuse.rpc.frames import Buffer

_FINAL_COMMIT_TIMEOUT_S = 5.0


def open_client(config: Config, purpose: str) -> contextlib.AbstractAsyncContextManager[Core]:
    """A client whose changes wait for their replies, so that a failure reaches the request that caused it."""
    return open_core(dataclasses.replace(config, dirsync=True, close_waits=True), purpose)


@contextlib.contextmanager
def open_walk(core: Core, user: User) -> Iterator[Walk]:
    """A `Walk` in which a failure due to an unreachable server is ENOTCONN, which clients may retry."""
    try:
        with Walk(core, user) as walk:
            yield walk
    except OSError as error:
        if error.errno == errno.EIO and core.has_unreachable_server:
            raise fail(errno.ENOTCONN, error.strerror or "") from None
        raise


async def check_room(core: Core, size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise fail(errno.EFBIG)
    if size > TRANSFER_BYTES and size > (await core.session.ask(wire.GetSpace())).free_bytes:
        raise fail(errno.ENOSPC)


async def check_flags(core: Core, place: Place) -> None:
    """That no inode flag forbids new content at `place`. The flags bind root too."""
    if place.inode:
        forbidding = (await core.names.attributes(place.inode)).flags & (IMMUTABLE | APPEND_ONLY)
    else:
        forbidding = (await core.names.attributes(place.parent)).flags & IMMUTABLE
    if forbidding:
        raise fail(errno.EPERM)


@contextlib.asynccontextmanager
async def staged_file(core: Core, walk: Walk, user: User, umask: int, place: Place) -> AsyncIterator[Handle]:
    """A file without a name, made as if at `place`, with the layout of the file that it is to replace.

    Unless the caller links it, its space returns when the walk ends, or with the lease of a killed gateway.
    Link it after the block. The write token is gone then, so the gateway's death cannot change its version.
    """
    mode = stat.S_IFREG | 0o666
    request = wire.Create(place.parent.ino, b"", mode, user.uid, user.gid, write=True, umask=umask)
    if place.inode and (recipe := place.inode.attributes.recipe):
        request.stripe_width = min(recipe.stripe_width, len(core.session.addresses))
        request.replicas = recipe.replicas
    inode = walk.hold((await core.names.create(request))[0])
    handle = core.open(inode, writable=True)
    try:
        yield handle
    finally:
        # The client keeps a file with uncommitted writes, and so its space, until the next periodic flush.
        if inode.file:
            with trio.move_on_after(_FINAL_COMMIT_TIMEOUT_S, shield=True), contextlib.suppress(OSError):
                await core.committer.commit(inode.file)
        core.close(handle)
        core.return_write_token(inode)


def expect_stream(handle: Handle, span: range) -> None:
    """These bytes come next, in order. If they are many, they bypass the cache from the first one on."""
    if len(span) > TRANSFER_BYTES:
        handle.next_offset, handle.streak_bytes = span.start, len(span)


async def write_stream(core: Core, handle: Handle, body: AsyncIterator[Buffer], size: int | None) -> int:
    """Write `body`, whose size may be known, from offset 0. Returns its length."""
    expect_stream(handle, range(size or 0))
    offset = 0
    async for chunk in body:
        await core.writer.write(handle, offset, chunk)
        offset += len(chunk)
    return offset
