"""Keeps writers out of a tree while a snapshot of it is being taken."""

import contextlib
from collections.abc import Iterator

from pfsfuse.servers.metadata.db.store import Store
from pfsfuse.servers.metadata.tokens.dispatcher import Blocked, Dispatcher, Job
from pfsfuse.servers.metadata.tokens.manager import TokenManager


class WriteBarriers:
    """A snapshot needs one moment at which nobody has a write token in its tree.

    Revoking the tokens that exist is not enough, since a busy tree would always have a new writer by then.
    So requests for write tokens wait outside the queues until the barrier is down.
    """

    def __init__(self, store: Store, tokens: TokenManager, dispatcher: Dispatcher) -> None:
        self._store, self._tokens, self._dispatcher = store, tokens, dispatcher
        self._directories: list[int] = []
        self._waiting: set[Job] = set()

    @property
    def are_up(self) -> bool:
        return bool(self._directories)

    @contextlib.contextmanager
    def around(self, directory: int) -> Iterator[None]:
        self._directories.append(directory)
        try:
            yield
        finally:
            self._directories.remove(directory)
            while self._waiting:
                self._dispatcher.retry(self._waiting.pop())
            self._dispatcher.pump()

    def hold_back(self, job: Job, ino: int) -> None:
        """Raises `Blocked` if the file is behind a barrier."""
        if any(self.has_name_below(ino, directory) for directory in self._directories):
            self._tokens.withdraw(job)
            self._waiting.add(job)
            raise Blocked

    def has_name_below(self, file: int, directory: int) -> bool:
        passed: set[int] = set()  # the root is its own parent
        for entry in self._store.names_of(file):
            ino = entry.parent
            while ino not in passed and (inode := self._store.committed(ino)):
                passed.add(ino)
                ino = inode.parent
        return directory in passed
