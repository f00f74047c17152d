"""A successor's answers to what its predecessor left: repeated changes, dead handles and stale pages."""

import errno
import os
from functools import partial
from struct import Struct

from pfsfuse.errors import fail
from pfsfuse.mount.fuse import structs
from pfsfuse.mount.fuse.requests import BODY, Handler, Request
from pfsfuse.mount.fuse.structs import IO_IN, NUMBER, Opcode
from pfsfuse.mount.supervisor.ledger import REQUEST_MASK, Kind, Ledger, Outcome
from pfsfuse.mount.supervisor.takeover import Takeover
from pfsfuse.rpc.frames import Buffer

MAKE_A_NAME = (Opcode.MKNOD, Opcode.MKDIR, Opcode.SYMLINK, Opcode.LINK, Opcode.CREATE)
REPLY_WITH_NOTHING = (
    *(Opcode.UNLINK, Opcode.RMDIR, Opcode.RENAME, Opcode.RENAME2, Opcode.SETXATTR, Opcode.REMOVEXATTR),
)
START_WITH_A_HANDLE = (
    *(Opcode.READ, Opcode.WRITE, Opcode.FLUSH, Opcode.FSYNC, Opcode.RELEASE, Opcode.FALLOCATE, Opcode.LSEEK),
    *(Opcode.GETLK, Opcode.SETLK, Opcode.SETLKW, Opcode.COPY_FILE_RANGE),
)
GIVE_ATTRIBUTES = (Opcode.LOOKUP, Opcode.GETATTR, Opcode.STATX, Opcode.READDIRPLUS)
COPY_TARGET = Struct("=24xQ")  # its handle


class Repeats:
    """Wraps handlers, but only those for which the ledger has something, so most successors pay nothing.

    A change that the server has made is answered with success and not made again. One whose fate is unknown,
    since the lease ran out, fails with EIO. Every other request does no harm when it is done twice.
    """

    def __init__(
        self,
        ledger: Ledger,
        takeover: Takeover,
        handlers: dict[int, Handler],
        *,
        has_views: bool,
    ) -> None:
        """With `has_views`, as in the open-to-close mode, a file can be looked up only by its name."""
        changes, appends = ledger[Kind.CHANGE], ledger[Kind.APPEND]
        self._changes = {unique: changes.get(unique, 3) for unique in changes}
        self._appends = {unique: appends.get(unique, 2) for unique in appends}
        self._dead_handles, self._pages_dropped = takeover.dead_handles, takeover.pages_dropped
        self._handlers, self._has_views = handlers, has_views

    def wrapped(self) -> dict[int, Handler]:
        handlers = dict(self._handlers)
        for is_needed, wrapper, opcodes in (
            (self._changes, self._change, (*MAKE_A_NAME, *REPLY_WITH_NOTHING, Opcode.IOCTL)),
            (self._appends, self._append, (Opcode.WRITE,)),
            (self._dead_handles, self._use_handle, START_WITH_A_HANDLE),
            (self._pages_dropped is not None, self._after_pages, GIVE_ATTRIBUTES),
        ):
            for opcode in opcodes if is_needed else ():
                handlers[opcode.value] = partial(wrapper, handlers[opcode])
        return handlers

    async def _change(self, handler: Handler, request: Request) -> Buffer | None:
        record = self._changes.pop(request.unique & REQUEST_MASK, None)
        if record is None:
            return await handler(request)
        subject, _, outcome = record
        if outcome != Outcome.MADE:
            raise fail(errno.EIO, "the daemon died while making this change")
        if request.opcode in REPLY_WITH_NOTHING:
            return b""
        if request.opcode == Opcode.IOCTL:
            return structs.IOCTL_OUT
        try:
            return await self._describe(request, subject)
        except OSError as error:
            # Another mount has removed it since. ESTALE would have the kernel make the change once more.
            raise fail(errno.ENOENT) if error.errno == errno.ESTALE else error from None

    async def _describe(self, request: Request, subject: int) -> bytes:
        """The reply to a request that made a name."""
        if request.opcode == Opcode.LINK:
            subject = request.fields(NUMBER)[0]
        if self._has_views:
            name = request.name(_BEFORE_THE_NAME[Opcode(request.opcode)])
            entry = await self._ask(request, Opcode.LOOKUP, request.node, name + b"\0")
        else:
            entry = await self._ask(request, Opcode.LOOKUP, subject, b".\0")
        (node_id,) = NUMBER.unpack_from(entry)
        if not node_id:
            raise fail(errno.ENOENT)
        if request.opcode != Opcode.CREATE:
            return entry
        flags = request.fields(structs.CREATE_IN)[0] & ~(os.O_CREAT | os.O_EXCL | os.O_TRUNC)
        return entry + await self._ask(request, Opcode.OPEN, node_id, structs.OPEN_IN.pack(flags, 0))

    async def _append(self, handler: Handler, request: Request) -> Buffer | None:
        record = self._appends.pop(request.unique & REQUEST_MASK, None)
        if record is None:
            return await handler(request)
        offset, judged = record
        if not judged:
            raise fail(errno.EIO, "the daemon died during this append")
        handle, _, length, _, flags = request.fields(IO_IN)
        committed = min(length, judged - 1 - offset)
        if committed <= 0:
            return await handler(request)
        # The server undoes a commit whose data never reached the file servers.
        read = IO_IN.pack(handle, offset, committed, structs.IO_DIRECT, flags | os.O_NOATIME)
        if await self._ask(request, Opcode.READ, request.node, read) != request.bulk(IO_IN)[:committed]:
            return await handler(request)
        if flags & os.O_DSYNC:
            await self._ask(request, Opcode.FSYNC, request.node, NUMBER.pack(handle) + bytes(8))
        return structs.SIZE_OUT.pack(committed)

    async def _use_handle(self, handler: Handler, request: Request) -> Buffer | None:
        (handle,) = request.fields(NUMBER)
        if request.opcode == Opcode.COPY_FILE_RANGE and handle not in self._dead_handles:
            (handle,) = request.fields(COPY_TARGET)
        is_writable = self._dead_handles.get(handle)
        if is_writable is None:
            return await handler(request)
        if request.opcode == Opcode.RELEASE or (request.opcode == Opcode.FLUSH and not is_writable):
            return b""
        raise fail(errno.EIO, "the descriptor did not outlive the last daemon")

    async def _after_pages(self, handler: Handler, request: Request) -> Buffer | None:
        """The kernel reads from its cached pages as soon as it has a file's attributes again."""
        if self._pages_dropped is not None and not self._pages_dropped.is_set():
            await self._pages_dropped.wait()
        return await handler(request)

    async def _ask(self, original: Request, opcode: Opcode, node_id: int, body: bytes) -> bytes:
        """Run another handler on behalf of a request."""
        request = Request()
        request.unique, request.uid, request.gid = original.unique, original.uid, original.gid
        request.opcode, request.node, request.pid = opcode, node_id, original.pid
        request.data = original.data[:BODY] + body
        return bytes(await self._handlers[opcode](request) or b"")


_BEFORE_THE_NAME = {
    Opcode.MKNOD: structs.MKNOD_IN,
    Opcode.MKDIR: structs.MKDIR_IN,
    Opcode.SYMLINK: None,
    Opcode.LINK: NUMBER,
    Opcode.CREATE: structs.CREATE_IN,
}
