"""Remembers on disk who may be writing which file, and fences the files of a writer that is lost."""

import logging
from functools import partial

from pfsfuse.protocol.messages.base import Done, Failure, Message
from pfsfuse.servers.metadata.db.store import Store
from pfsfuse.servers.metadata.namespace.files import Files
from pfsfuse.servers.metadata.tokens.dispatcher import Blocked, Dispatcher, Job
from pfsfuse.servers.metadata.tokens.manager import TokenManager

log = logging.getLogger(__name__)
MAX_STALE_ROWS = 256


class Fencing:
    def __init__(self, store: Store, tokens: TokenManager, content: Files, dispatcher: Dispatcher) -> None:
        self._store, self._tokens, self._content, self._dispatcher = store, tokens, content, dispatcher
        self._recorded: dict[int, set[int]] = {}
        self._stale: set[tuple[int, int]] = set()
        self._unfenced: set[tuple[int, int]] = set()  # the fence failed, and is tried again
        for client, ino in store.execute("SELECT client, ino FROM writers"):
            self._recorded.setdefault(client, set()).add(ino)

    def clients(self) -> list[int]:
        return list(self._recorded)

    def is_recorded(self, client: int, ino: int) -> bool:
        return ino in self._recorded.get(client, ())

    def record(self, client: int, ino: int) -> None:
        """Inside a transaction; `recorded` follows once it has committed."""
        self._store.execute("INSERT INTO writers VALUES (?, ?) ON CONFLICT DO NOTHING", (client, ino))

    def recorded(self, client: int, ino: int) -> None:
        self._recorded.setdefault(client, set()).add(ino)

    def stopped(self, client: int, ino: int) -> None:
        """Rows go in batches. One that lingers costs a needless fence at worst."""
        if self.is_recorded(client, ino):
            self._stale.add((client, ino))
            if len(self._stale) >= MAX_STALE_ROWS:
                self.tidy()

    def reclaimed(self, client: int) -> None:
        """The notices that it had stopped writing may have been lost with its connection."""
        self._stale.update((client, ino) for ino in self._recorded.get(client, ()))

    def retry_fences(self) -> None:
        for row in list(self._unfenced):
            self._start_fence(row)

    def tidy(self) -> None:
        stale, self._stale = [row for row in self._stale if not self._is_writing(*row)], set()
        if stale:
            with self._store.transaction():
                for row in stale:
                    self._store.execute("DELETE FROM writers WHERE client = ? AND ino = ?", row)
            for client, ino in stale:
                self._recorded.get(client, set()).discard(ino)

    def left(self, client: int) -> None:
        """Inside a transaction: the client has committed everything."""
        self._store.execute("DELETE FROM writers WHERE client = ?", (client,))
        self._recorded.pop(client, None)

    def lost(self, client: int) -> None:
        """Call before the client's tokens are dropped."""
        for ino in self._recorded.pop(client, ()):
            if (client, ino) not in self._stale or self._is_writing(client, ino):
                self._start_fence((client, ino))
            else:
                self._dispatcher.start(self._strike, (client, ino), first=True)

    def _is_writing(self, client: int, ino: int) -> bool:
        holding = self._tokens.holdings(ino).get(client)
        return bool(holding and holding.write)

    def _start_fence(self, row: tuple[int, int]) -> None:
        job = self._dispatcher.start(self._fence, row, first=True)
        job.on_done = partial(self._fenced, row, row in self._unfenced)
        self._unfenced.discard(row)

    def _fenced(self, row: tuple[int, int], is_retry: bool, reply: Message | None) -> None:
        if isinstance(reply, Failure):
            self._unfenced.add(row)
            if not is_retry:
                log.error("cannot fence inode %d, whose writer is lost, for now: %s", row[1], reply.detail)

    def _fence(self, job: Job, row: tuple[int, int]) -> Message:
        with self._store.transaction():
            if self._store.find(row[1]):
                if not self._tokens.admit(job, self._content.fence(row[1]).demands):
                    raise Blocked
                self._store.must_sync = True
            self._store.execute("DELETE FROM writers WHERE client = ? AND ino = ?", row)
        return Done()

    def _strike(self, job: Job, row: tuple[int, int]) -> Message:
        self._store.execute("DELETE FROM writers WHERE client = ? AND ino = ?", row)
        return Done()
