"""Remembers on disk who may be writing which file, and fences the files of a writer that is lost."""

import logging
from collections.abc import Iterable
from functools import partial

from pfsfuse.protocol.messages.base import Done, Failure, Message
from pfsfuse.protocol.messages.metadata import Commit
from pfsfuse.protocol.ranges import RangeSet
from pfsfuse.servers.metadata.db.session_tables import ProvisionalCommit, SessionTables, Writer
from pfsfuse.servers.metadata.db.store import Store
from pfsfuse.servers.metadata.namespace.extents import extents_within
from pfsfuse.servers.metadata.namespace.files import Files
from pfsfuse.servers.metadata.sessions.provisional import ProvisionalCommits
from pfsfuse.servers.metadata.tokens.dispatcher import Blocked, Dispatcher, Job
from pfsfuse.servers.metadata.tokens.manager import TokenManager
from pfsfuse.servers.metadata.watch.recorder import Recorder

log = logging.getLogger(__name__)
MAX_STALE_ROWS = 256


class Fencing:
    """A client is recorded as a file's writer before it gets a write token, and until some time after.

    If it is lost meanwhile, the file gets a new generation before anybody else gets a token, so the file
    servers refuse what the lost writer may still send. If its last commit was provisional, that is then
    checked. Giving up the token confirms the commit, since a client first waits for its writes.
    """

    def __init__(
        self,
        store: Store,
        tables: SessionTables,
        tokens: TokenManager,
        files: Files,
        dispatcher: Dispatcher,
        provisional: ProvisionalCommits,
        recorder: Recorder,
    ) -> None:
        self._recorder = recorder
        self._store, self._tables, self._tokens, self._files = store, tables, tokens, files
        self._dispatcher, self._provisional = dispatcher, provisional
        self._recorded: dict[int, set[int]] = {}  # by client
        self._stale: set[Writer] = set()
        self._fencing: set[Writer] = set()  # the fence waits for tokens
        self._unfenced: set[Writer] = set()  # the fence failed, and is tried again
        self.recorded(tables.writers())
        for writer in tables.provisional_writers():
            if not self.is_recorded(*writer):  # it was fenced, and the check did not finish
                provisional.suspect(writer)
                provisional.check_soon(writer)

    def clients(self) -> list[int]:
        return list(self._recorded)

    def is_recorded(self, client: int, ino: int) -> bool:
        return ino in self._recorded.get(client, ())

    def written(self) -> set[int]:
        """The files on which some client has a write token."""
        is_writing = self._tokens.is_writing
        return {ino for client, inodes in self._recorded.items() for ino in inodes if is_writing(client, ino)}

    def in_doubt(self) -> set[int]:
        """The files whose writer is lost, and whose content may yet change for that."""
        return {ino for _, ino in self._fencing | self._unfenced} | self._provisional.unverified.keys()

    def record(self, client: int, inodes: list[int]) -> None:
        """In a transaction of its own."""
        if writers := [(client, ino) for ino in inodes if not self.is_recorded(client, ino)]:
            with self._store.transaction():
                self._tables.add_writers(writers)
            self.recorded(writers)

    def recorded(self, writers: Iterable[Writer]) -> None:
        """Their rows have been committed."""
        for client, ino in writers:
            self._recorded.setdefault(client, set()).add(ino)

    def commit(self, client: int, commit: Commit) -> None:
        """Inside a transaction. A provisional commit that only overwrites leaves nothing to undo."""
        store, before, filled = self._store, self._store.get(commit.ino), commit.filled
        if commit.unconfirmed and before.blocks:
            filled = [
                gap for span in filled for gap in RangeSet(extents_within(store, before, span)).gaps(*span)
            ]
        after = self._files.commit(commit)
        if commit.closed:
            self._recorder.inode_changed(client, "write", commit.ino)
        if commit.unconfirmed and after.recipe and (after.size, after.blocks) != (before.size, before.blocks):
            outcome = after.recipe.object, after.size, after.blocks
            self._tables.put_provisional(
                ProvisionalCommit(commit.ino, client, outcome, before.size, filled, commit.unconfirmed)
            )
        else:
            self._tables.delete_provisional([(client, commit.ino)])

    def stopped(self, client: int, ino: int) -> None:
        """Rows go in batches. One that lingers costs a needless fence at worst."""
        if self.is_recorded(client, ino):
            self._stale.add((client, ino))
            if len(self._stale) >= MAX_STALE_ROWS:
                self.delete_stale_rows()

    def reclaimed(self, client: int) -> None:
        """The notices that it had stopped writing may have been lost with its connection."""
        self._stale.update((client, ino) for ino in self._recorded.get(client, ()))

    def retry_fences(self) -> None:
        for writer in list(self._unfenced):
            self._start_fence(writer)

    def delete_stale_rows(self) -> None:
        stale = [row for row in self._stale if self.is_recorded(*row) and not self._tokens.is_writing(*row)]
        self._stale = set()
        self._delete_rows(stale)
        for client, ino in stale:
            self._recorded[client].discard(ino)

    def left(self, client: int) -> None:
        """The client has committed everything."""
        self._delete_rows([(client, ino) for ino in self._recorded.get(client, ())])
        self._recorded.pop(client, None)

    def lost(self, client: int) -> None:
        """Call before the client's tokens are dropped."""
        done = []
        for ino in self._recorded.pop(client, ()):
            if (client, ino) not in self._stale or self._tokens.is_writing(client, ino):
                self._provisional.suspect((client, ino))
                self._start_fence((client, ino))
            else:
                done.append((client, ino))
        self._dispatcher.start(self._strike, done, first=True)

    def refused(self, client: int, ino: int) -> None:
        """A commit has failed for good, so the file servers may hold bytes past the file's size."""
        if self.is_recorded(client, ino):
            self._recorded[client].discard(ino)
            self._start_fence((client, ino))

    def _delete_rows(self, writers: list[Writer]) -> None:
        if writers:
            with self._store.transaction():
                self._tables.delete_writers(writers)
                self._tables.delete_provisional(writers)

    def _start_fence(self, writer: Writer) -> None:
        job = self._dispatcher.start(self._fence, writer, first=True)
        job.on_done = partial(self._fenced, writer, writer in self._unfenced)
        self._unfenced.discard(writer)
        self._fencing.add(writer)

    def _fenced(self, writer: Writer, is_retry: bool, reply: Message | None) -> None:
        self._fencing.discard(writer)
        if not isinstance(reply, Failure):
            self._recorded.get(writer[0], set()).discard(writer[1])
            self._provisional.check_soon(writer)
            return
        self._unfenced.add(writer)
        if not is_retry:
            log.error("cannot fence inode %d, whose writer is lost, for now: %s", writer[1], reply.detail)

    def _fence(self, job: Job, writer: Writer) -> Message:
        with self._store.transaction():
            if self._store.find(writer[1]):
                if not self._tokens.admit(job, self._files.fence(writer[1]).demands):
                    raise Blocked
                self._store.must_sync = True
            self._tables.delete_writers([writer])
        return Done()

    def _strike(self, job: Job, writers: list[Writer]) -> Message:
        self._delete_rows(writers)
        return Done()
