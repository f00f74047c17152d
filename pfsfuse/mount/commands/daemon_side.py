"""Runs the commands that reach a mount's daemon. `wire` describes the exchange."""

import errno
import secrets
from struct import Struct

import msgspec

from pfsfuse.client.cache.inode import Inode
from pfsfuse.client.core import Core
from pfsfuse.client.metadata import trees
from pfsfuse.client.metadata.permissions import User
from pfsfuse.client.metadata.watch import read_events
from pfsfuse.errors import fail
from pfsfuse.mount.commands import wire
from pfsfuse.mount.fuse import structs
from pfsfuse.mount.fuse.requests import Request, groups_of
from pfsfuse.protocol.messages.base import Done, Failure
from pfsfuse.protocol.messages.quotas import QuotaList

RESULT = Struct("=i12x")
PIECE_BYTES = wire.BUFFER_BYTES - 64  # the rest is for the `Piece` around it
MAX_THREADS = 1024  # whose last checked call of each kind is remembered
MAX_UNSENT_ANSWERS, MAX_UNSENT_BYTES = 256, 32 << 20


class Commands:
    """What it keeps between a command's calls may be dropped at any time: the command then starts again."""

    def __init__(self, core: Core) -> None:
        self._core = core
        self._allowed: dict[tuple[int, int, bytes], int] = {}  # by user, thread and attribute: the inode
        self._unsent: dict[tuple[int, int], memoryview] = {}  # by user and id, oldest first

    def note_allowed(self, request: Request, attribute: bytes, inode: Inode) -> None:
        """The kernel has let the caller use `wire.WRITABLE` or `wire.READABLE` on the inode."""
        if len(self._allowed) >= 2 * MAX_THREADS:
            del self._allowed[next(iter(self._allowed))]
        self._allowed[request.uid, request.pid, attribute] = inode.ino

    async def serve(self, request: Request, directory: Inode) -> bytes:
        """The reply to the ioctl. A failure is an answer too, since an errno alone would lose its cause."""
        try:
            answer = await self._run(_decoded(request), request, directory)
        except OSError as error:
            answer = Failure(error.errno or errno.EIO, error.strerror or "")
        data = b"" if isinstance(answer, Done) else msgspec.msgpack.encode(answer)
        if len(data) > wire.BUFFER_BYTES:
            data = msgspec.msgpack.encode(self._first_piece(request.uid, memoryview(data)))
        return RESULT.pack(len(data)) + data

    async def _run(self, command: wire.Command, request: Request, directory: Inode) -> wire.Answer:
        if isinstance(command, wire.NextPiece):
            rest = self._unsent.pop((request.uid, command.id), None)
            return wire.Again() if rest is None else self._first_piece(request.uid, rest)
        if isinstance(command, wire.Change) and not self._was_allowed(request, wire.WRITABLE, directory.ino):
            return wire.Again()
        core, user = self._core, User(request.uid, request.gid, groups_of(request.pid))
        match command:
            case wire.ListSnapshots():
                return await trees.list_snapshots(core, user, directory)
            case wire.ListQuotas():
                return QuotaList(await trees.list_quotas(core, directory))
            case wire.ReadEvents(cursor, wait_s):
                since = None if cursor is None else cursor.decode(errors="replace")
                return await read_events(core, directory, user, since, wait_s)
            case wire.CreateSnapshot(name):
                await trees.create_snapshot(core, user, directory, name)
            case wire.DeleteSnapshot(name):
                await trees.delete_snapshot(core, user, directory, name)
            case wire.ScheduleSnapshots(every_s, keep):
                await trees.schedule_snapshots(core, user, directory, every_s, keep)
            case wire.Clone(source, name):
                if not self._was_allowed(request, wire.READABLE, source):
                    return wire.Again()
                await trees.clone(core, user, source, directory, name)
            case wire.SetQuota(max_bytes, max_files):
                await trees.set_quota(core, user, directory, max_bytes, max_files)
            case wire.RemoveQuota():
                await trees.remove_quota(core, user, directory)
        return Done()

    def _was_allowed(self, request: Request, attribute: bytes, ino: int) -> bool:
        return self._allowed.pop((request.uid, request.pid, attribute), None) == ino

    def _first_piece(self, uid: int, data: memoryview) -> wire.Piece:
        piece, unsent = wire.Piece(bytes(data[:PIECE_BYTES]), 0), self._unsent
        if rest := data[PIECE_BYTES:]:
            while (
                len(unsent) >= MAX_UNSENT_ANSWERS or sum(map(_whole_size, unsent.values())) > MAX_UNSENT_BYTES
            ):
                del unsent[next(iter(unsent))]
            piece.id = 1 + secrets.randbits(62)  # so that a successor does not take it for one of its own
            unsent[uid, piece.id] = rest
        return piece


def _whole_size(rest: memoryview) -> int:
    return memoryview(rest.obj).nbytes


def _decoded(request: Request) -> wire.Command:
    buffer, start = request.bulk(structs.IOCTL_IN), wire.LENGTH.size
    try:
        return wire.COMMANDS.decode(buffer[start : start + wire.LENGTH.unpack_from(buffer)[0]])
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
        raise fail(errno.EINVAL, "the mount's daemon does not know this command; see pfs remount") from None
