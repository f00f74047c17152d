"""Writing a whole file into a cluster before it has a name, for both the ds3 and the S3 interface."""

import contextlib
import dataclasses
import errno
import stat
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator

import trio

from pfsfuse.api.walk import Place, Walk
from pfsfuse.client.cache.inode import Handle
from pfsfuse.client.core import Core, open_core
from pfsfuse.client.metadata.permissions import User
from pfsfuse.config import Config
from pfsfuse.errors import fail
from pfsfuse.protocol.attributes import APPEND_ONLY, IMMUTABLE, MAX_FILE_BYTES, ROOT, check_changeable
from pfsfuse.protocol.messages import metadata as wire
from pfsfuse.protocol.messages.data import TRANSFER_BYTES
from pfsfuse.protocol.messages.quotas import GetQuotas, QuotaUse
from pfsfuse.rpc.frames import Buffer

_FINAL_COMMIT_TIMEOUT_S = 5.0
_CHECK_ROOM_EVERY_BYTES = 8 << 20  # of a body whose length is unknown

# Raises unless a file of this many bytes would fit.
RoomCheck = Callable[[int], Awaitable[None]]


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


async def check_space(core: Core, size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise fail(errno.EFBIG)
    if size > TRANSFER_BYTES and size > (await core.session.ask(wire.GetSpace())).free_bytes:
        raise fail(errno.ENOSPC)


async def check_quotas(core: Core, place: Place, size: int, parts_bytes: int = 0) -> None:
    """Refuse early what is too large for a quota at `place`. The exact check is made when it is named.

    `parts_bytes` of the same object are stored already, where only a quota on the root counts them.
    """
    if not (await core.names.attributes(place.parent)).quotas_below:
        return
    old = await core.names.attributes(place.inode) if place.inode else None
    growth = size - (old.size if old and old.nlink == 1 else 0)
    new_files = 0 if old else 1 + len(place.missing)

    def has_room(quota: QuotaUse) -> bool:
        if parts_bytes and quota.ino == ROOT:
            return _fits(growth, quota.used_bytes, quota.max_bytes)
        has_bytes = _fits(growth + parts_bytes, quota.used_bytes, quota.max_bytes)
        return has_bytes and _fits(new_files, quota.used_files, quota.max_files)

    # The exact count disturbs other clients, and waits for space that is being freed.
    for exact in False, True:
        if all(map(has_room, (await core.session.ask(GetQuotas(place.parent.ino, exact))).quotas)):
            return
    raise fail(errno.EDQUOT, "a quota has no room for this")


def _fits(added: int, used: int, limit: int | None) -> bool:
    return limit is None or added <= max(0, limit - used)


def room_at(core: Core, place: Place, parts_bytes: int = 0) -> RoomCheck:
    async def check(size: int) -> None:
        await check_space(core, size)
        if size + parts_bytes > TRANSFER_BYTES:  # less is stored as soon as it is asked about
            await check_quotas(core, place, size, parts_bytes)

    return check


async def check_flags(core: Core, place: Place) -> None:
    """That neither a snapshot nor an inode flag forbids new content at `place`. They bind root too."""
    check_changeable((place.inode or place.parent).attributes)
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
    It counts in quotas only once it has a name, so a file and its replacement need not both fit.
    Link it after the block. The write token is gone then, so the gateway's death cannot change its version.
    """
    mode = stat.S_IFREG | 0o666
    request = wire.Create(place.parent.ino, b"", mode, user.uid, user.gid, write=True, umask=umask)
    request.is_staging = True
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


async def write_stream(
    core: Core, handle: Handle, body: AsyncIterator[Buffer], size: int | None, check_room: RoomCheck
) -> int:
    """Write `body` from offset 0, and return its length. If `size` is known, a refusal reads none of it."""
    await check_room(checked := size or 0)
    expect_stream(handle, range(checked))
    offset = 0
    async for chunk in body:
        if offset >= checked + _CHECK_ROOM_EVERY_BYTES:
            await check_room(checked := offset)
        await core.writer.write(handle, offset, chunk)
        offset += len(chunk)
    return offset
