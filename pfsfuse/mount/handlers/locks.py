"""The kernel's requests for flock and fcntl locks."""

import contextlib
import fcntl
import struct

from pfsfuse.client.metadata.locks import Locks
from pfsfuse.mount.fuse.device import Opcode, RawRequest
from pfsfuse.protocol.messages.metadata import Lock, LockKind
from pfsfuse.protocol.ranges import INFINITY

LOCK_IN, LOCK_OUT = struct.Struct("=QQQQIII"), struct.Struct("=QQII")
IS_FLOCK = 1
KINDS = {fcntl.F_RDLCK: LockKind.SHARED, fcntl.F_WRLCK: LockKind.EXCLUSIVE, fcntl.F_UNLCK: LockKind.UNLOCK}
TYPES = {kind: number for number, kind in KINDS.items()}


class LockHandlers:
    def __init__(self, locks: Locks) -> None:
        self._locks = locks
        # By inode and (owner, whole_file), the open file through which it last locked. The kernel does
        # not name the owner when the last close ends a flock or an open file description lock.
        self._owners: dict[int, dict[tuple[int, bool], int]] = {}

    async def handle(self, request: RawRequest) -> bytes:
        fh, owner, first, last, lock_type, pid, flags = LOCK_IN.unpack_from(request.body)
        span = min(first, INFINITY - 1), min(last + 1, INFINITY)
        lock = Lock(request.ino, bool(flags & IS_FLOCK), owner, pid, KINDS[lock_type], span)
        if request.opcode == Opcode.GETLK:
            if held := await self._locks.test(lock):
                last = INFINITY if held.span[1] == INFINITY else held.span[1] - 1
                return LOCK_OUT.pack(held.span[0], last, TYPES[held.kind], held.pid)
            return LOCK_OUT.pack(0, 0, fcntl.F_UNLCK, 0)
        await self._locks.set(lock, wait=request.opcode == Opcode.SETLKW)
        if lock.kind != LockKind.UNLOCK:
            self._owners.setdefault(lock.ino, {})[owner, lock.whole_file] = fh
        return b""

    async def closed_by(self, ino: int, owner: int) -> None:
        """Closing any descriptor of a file ends the process's fcntl locks on it."""
        if (owner, False) in self._owners.get(ino, ()):
            await self._release(ino, [(owner, False)])

    async def released(self, ino: int, fh: int) -> None:
        if ino in self._owners:
            await self._release(ino, [owner for owner, through in self._owners[ino].items() if through == fh])

    async def _release(self, ino: int, owners: list[tuple[int, bool]]) -> None:
        for owner in owners:
            del self._owners[ino][owner]
        if not self._owners[ino]:
            del self._owners[ino]
        for number, whole_file in owners:
            with contextlib.suppress(OSError):  # if the server is away, the lock is not reclaimed
                await self._locks.release(ino, number, whole_file=whole_file)
