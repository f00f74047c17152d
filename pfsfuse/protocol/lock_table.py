"""A table of flock and fcntl locks. The metadata server has the cluster's; each client mirrors its own."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from pfsfuse.protocol.messages.metadata import Lock, LockKind
from pfsfuse.protocol.ranges import Range, RangeSet

Owner = tuple[int, bool, int]  # client, whole_file, the client's id for the owner


@dataclass(slots=True)
class _Owned:
    pid: int
    shared: RangeSet = field(default_factory=RangeSet)
    exclusive: RangeSet = field(default_factory=RangeSet)

    def by_kind(self) -> tuple[tuple[LockKind, RangeSet], ...]:
        return (LockKind.EXCLUSIVE, self.exclusive), (LockKind.SHARED, self.shared)


def owner_of(client: int, lock: Lock) -> Owner:
    return client, lock.whole_file, lock.owner


class LockTable:
    """The byte ranges that each owner has locked. It decides nothing: ask `conflicts` before `set`."""

    def __init__(self) -> None:
        self._files: dict[int, dict[Owner, _Owned]] = {}

    def holds(self, ino: int, owner: Owner) -> bool:
        return owner in self._files.get(ino, ())

    def holds_exclusive(self, ino: int, owner: Owner, span: Range) -> bool:
        return self.holds(ino, owner) and self._files[ino][owner].exclusive.overlaps(*span)

    def has_any(self, ino: int, client: int) -> bool:
        return any(owner[0] == client for owner in self._files.get(ino, ()))

    def conflicts(self, client: int, wanted: Lock) -> Iterator[tuple[int, Lock]]:
        """The clients and locks in the way of `wanted`."""
        if wanted.kind == LockKind.UNLOCK:
            return
        for owner, owned in self._files.get(wanted.ino, {}).items():
            if owner == owner_of(client, wanted) or owner[1] != wanted.whole_file:
                continue
            for kind, ranges in owned.by_kind():
                if LockKind.EXCLUSIVE in (kind, wanted.kind) and (met := ranges.within(*wanted.span)):
                    span = ranges.around(met[0][0])
                    yield owner[0], Lock(wanted.ino, owner[1], owner[2], owned.pid, kind, span)

    def set(self, client: int, lock: Lock) -> None:
        owners = self._files.setdefault(lock.ino, {})
        owned = owners.setdefault(owner_of(client, lock), _Owned(lock.pid))
        for kind, ranges in owned.by_kind():
            (ranges.add if kind == lock.kind else ranges.remove)(*lock.span)
        if not owned.shared and not owned.exclusive:
            del owners[owner_of(client, lock)]
            if not owners:
                del self._files[lock.ino]

    def on_file(self, ino: int) -> Iterator[tuple[int, Lock]]:
        for (client, whole_file, owner), owned in self._files.get(ino, {}).items():
            for kind, ranges in owned.by_kind():
                for span in ranges:
                    yield client, Lock(ino, whole_file, owner, owned.pid, kind, span)

    def of_client(self, client: int) -> list[Lock]:
        return [lock for ino in self._files for holder, lock in self.on_file(ino) if holder == client]

    def drop_client(self, client: int) -> list[int]:
        """Returns the inodes on which it had locks."""
        locks = self.of_client(client)
        for lock in locks:
            self.set(client, Lock(lock.ino, lock.whole_file, lock.owner, 0, LockKind.UNLOCK, lock.span))
        return list({lock.ino for lock in locks})
