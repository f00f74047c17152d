"""The kernel's requests for flock and fcntl locks."""

import contextlib
import fcntl
import select
import struct
from collections.abc import Awaitable, Callable

import trio

from pfsfuse.client.metadata.locks import Locks
from pfsfuse.mount import callers
from pfsfuse.mount.fuse import device, requests
from pfsfuse.mount.fuse.requests import Request
from pfsfuse.mount.fuse.structs import Opcode
from pfsfuse.mount.kernel_cache.nodes import Nodes
from pfsfuse.protocol.messages.metadata import Lock, LockKind
from pfsfuse.protocol.ranges import INFINITY

LOCK_IN, LOCK_OUT = struct.Struct("=QQQQIII"), struct.Struct("=QQII")
IS_FLOCK = 1
KINDS = {fcntl.F_RDLCK: LockKind.SHARED, fcntl.F_WRLCK: LockKind.EXCLUSIVE, fcntl.F_UNLCK: LockKind.UNLOCK}
TYPES = {kind: number for number, kind in KINDS.items()}
CLOSES_PATIENCE_S, CLOSES_POLL_S = 1.0, 0.0005
# While one of these is under way, a closed descriptor may be waiting for its RELEASE to be sent or handled.
DELAYS_RELEASE = Opcode.READ, Opcode.WRITE, Opcode.RELEASE


async def _nothing_mapped(thread: int | None) -> None:
    pass


class LockHandlers:
    """Passes locks to the metadata server, and ends them when their descriptors are closed.

    A process's fcntl locks end at FLUSH, which `close` waits for. Those of an open file description, flock's
    among them, end at RELEASE, which it does not wait for. So FLUSH tells the server that such a lock may be
    about to end, and the server has `finish_closes` run before it refuses anybody because of that lock.
    """

    def __init__(
        self,
        locks: Locks,
        nodes: Nodes,
        before_unlock: Callable[[int | None], Awaitable[None]] = _nothing_mapped,
    ) -> None:
        """`before_unlock` gets the thread that is about to give up or weaken an exclusive lock."""
        self._locks, self._nodes, self._before_unlock = locks, nodes, before_unlock
        # By inode and (owner, whole_file), the open file through which it last locked. The kernel does
        # not name the owner when the last close ends a flock or an open file description lock.
        self.owners: dict[int, dict[tuple[int, bool], int]] = {}

    async def handle(self, request: Request, ino: int) -> bytes:
        fh, owner, first, last, lock_type, pid, flags = request.fields(LOCK_IN)
        span = min(first, INFINITY - 1), min(last + 1, INFINITY)
        lock = Lock(ino, bool(flags & IS_FLOCK), owner, pid, KINDS[lock_type], span)
        if request.opcode == Opcode.GETLK:
            if held := await self._locks.test(lock):
                last = INFINITY if held.span[1] == INFINITY else held.span[1] - 1
                return LOCK_OUT.pack(held.span[0], last, TYPES[held.kind], held.pid)
            return LOCK_OUT.pack(0, 0, fcntl.F_UNLCK, 0)
        if lock.kind != LockKind.EXCLUSIVE and self._locks.is_exclusive(ino, owner, lock.whole_file, span):
            await self._before_unlock(request.pid)
        waits = request.opcode == Opcode.SETLKW and lock.kind != LockKind.UNLOCK
        detects = waits and not (lock.whole_file or await callers.waits_for_description_lock(request.pid))
        await self._locks.set(lock, wait=waits, detect_deadlock=detects)
        if lock.kind != LockKind.UNLOCK:
            self.owners.setdefault(ino, {})[owner, lock.whole_file] = fh
        return b""

    def held_on(self, ino: int) -> list[tuple[Lock, int]]:
        """This mount's locks on a file, each with the handle that it came through."""
        owners = self.owners.get(ino)
        held = ((lock, (lock.owner, lock.whole_file)) for lock in self._locks.on_file(ino)) if owners else ()
        return [(lock, owners[owner]) for lock, owner in held if owners and owner in owners]

    def restore(self, lock: Lock, fh: int) -> None:
        """Enter a lock of an earlier daemon, which the server has handed to this client."""
        self._locks.restore(lock)
        self.owners.setdefault(lock.ino, {})[lock.owner, lock.whole_file] = fh

    async def closed_by(self, ino: int, fh: int, owner: int, thread: int) -> None:
        """Closing any descriptor of a file ends the process's fcntl locks on it."""
        if (owner, False) in self.owners.get(ino, ()):
            await self._release(ino, [(owner, False)], thread)
        if fh in self.owners.get(ino, {}).values():
            with contextlib.suppress(OSError):  # if the server is away, reclaiming says the same
                await self._locks.announce_close(ino)

    async def released(self, ino: int, fh: int) -> None:
        if owners := [owner for owner, through in self.owners.get(ino, {}).items() if through == fh]:
            await self._release(ino, owners, None)

    async def finish_closes(self, ino: int) -> None:
        """Returns once the RELEASE of every descriptor of the file that is closed by now has been handled.

        The kernel queues it before `close` returns, unless a read-ahead or write-back still uses the file.
        """
        with trio.move_on_after(CLOSES_PATIENCE_S):  # on a mount that is never idle, it has had its turn
            for _ in range(2):  # first for those, then for the RELEASE that they held back
                while _has_unread_requests():
                    await trio.sleep(CLOSES_POLL_S)
                under_way = [
                    (request, request.unique)
                    for request in requests.in_progress()
                    if request.opcode in DELAYS_RELEASE and self._concerns(request, ino)
                ]
                while any(request.unique == unique for request, unique in under_way):
                    await trio.sleep(CLOSES_POLL_S)

    def _concerns(self, request: Request, ino: int) -> bool:
        try:
            return self._nodes[request.node].inode.ino == ino
        except OSError:
            return False

    async def _release(self, ino: int, owners: list[tuple[int, bool]], thread: int | None) -> None:
        """A signal may cancel it at any wait, so each owner stays on record until its unlock is sent."""
        for number, whole_file in owners:
            if self._locks.is_exclusive(ino, number, whole_file):
                await self._before_unlock(thread)
            known = self.owners.get(ino, {})
            known.pop((number, whole_file), None)
            if not known:
                self.owners.pop(ino, None)
            with contextlib.suppress(OSError):  # if the server is away, the lock is not reclaimed
                await self._locks.release(ino, number, whole_file=whole_file)


def _has_unread_requests() -> bool:
    watch = select.poll()
    watch.register(device.state.device, select.POLLIN)
    return bool(watch.poll(0))
