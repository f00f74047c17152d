"""Checks the provisional commits of lost writers against the file servers, and undoes incomplete ones."""

import errno
import logging
from collections.abc import Awaitable, Callable
from functools import partial

import trio

from pfsfuse.errors import fail
from pfsfuse.protocol.messages.data import Read, ReadMode
from pfsfuse.protocol.messages.metadata import Unconfirmed
from pfsfuse.protocol.recipe import Recipe
from pfsfuse.servers.metadata.db.session_tables import ProvisionalCommit, SessionTables, Writer
from pfsfuse.servers.metadata.db.store import Store
from pfsfuse.servers.metadata.fileservers.registry import ServerRegistry
from pfsfuse.servers.metadata.namespace.change import Change
from pfsfuse.servers.metadata.namespace.files import Files
from pfsfuse.servers.metadata.tokens.dispatcher import Blocked, Dispatcher, Job
from pfsfuse.system.condition import Condition

log = logging.getLogger(__name__)
RETRY_S = 0.25


class ProvisionalCommits:
    """`close` sends a file's data and its commit together, and returns when both are acknowledged.

    If the writer dies in between, the commit may name blocks that never arrived. So once the file is fenced,
    its file servers are asked for them. If `close` cannot have returned, the file goes back to its size
    before the commit. Until that is known the file is `unverified`, and nobody gets a token on its blocks.
    """

    def __init__(
        self,
        store: Store,
        tables: SessionTables,
        files: Files,
        registry: ServerRegistry,
        dispatcher: Dispatcher,
        patience_s: float,
    ) -> None:
        self.unverified: dict[int, ProvisionalCommit] = {}
        self._store, self._tables, self._files, self._registry = store, tables, files, registry
        self._dispatcher, self._patience_s = dispatcher, patience_s
        self._fenced: set[int] = set()
        self._has_fenced = Condition()
        self._waiting: dict[Job, float] = {}  # until when

    def suspect(self, writer: Writer) -> None:
        """The writer is lost. `check_soon` follows once the file is fenced."""
        if commit := self._tables.provisional(writer):
            self.unverified[commit.ino] = commit

    def check_soon(self, writer: Writer) -> None:
        client, ino = writer
        if ino in self.unverified and self.unverified[ino].client == client:
            self._fenced.add(ino)
            self._has_fenced.fire()

    def wait_if_unverified(self, job: Job, ino: int) -> None:
        """For a request's handler: raises `Blocked`, or EIO once the job has waited for too long."""
        if ino in self.unverified:
            if trio.current_time() > self._waiting.setdefault(job, trio.current_time() + self._patience_s):
                raise fail(errno.EIO, f"inode {ino} lost its writer, and a file server that has it is away")
            raise Blocked

    async def run(self, change_as_server: Callable[[Callable[[], Change]], Awaitable[None]]) -> None:
        while True:
            if not (self.unverified or self._waiting):
                await self._has_fenced.wait()
            for ino in list(self._fenced):
                try:
                    await self._check(self.unverified[ino], change_as_server)
                except OSError as error:
                    log.debug("cannot check the last commit of inode %d yet: %s", ino, error.strerror)
                else:
                    self._fenced.remove(ino)
                    del self.unverified[ino]
            for job in self._waiting:
                self._dispatcher.retry(job)
            self._dispatcher.pump()
            self._waiting = {job: until for job, until in self._waiting.items() if not job.over}
            with trio.move_on_after(RETRY_S):
                await self._has_fenced.wait()

    async def _check(
        self, commit: ProvisionalCommit, change_as_server: Callable[[Callable[[], Change]], Awaitable[None]]
    ) -> None:
        if recipe := self._recipe_if_latest(commit):
            self._store.sync_if_needed()  # the new generation, which the requests below carry
            with self._registry.pin(recipe):  # or a migration could delete the objects while they are asked
                is_incomplete = await self._lacks_some(recipe, commit.unconfirmed)
            if is_incomplete:
                log.info("undoing the last commit of inode %d: its writer died while sending", commit.ino)
                await change_as_server(partial(self._undo, commit))
        with self._store.transaction():
            self._tables.delete_provisional([(commit.client, commit.ino)])

    def _recipe_if_latest(self, commit: ProvisionalCommit) -> Recipe | None:
        file = self._store.find(commit.ino)
        if file and file.recipe and (file.recipe.object, file.size, file.blocks) == commit.outcome:
            return file.recipe
        return None

    def _undo(self, commit: ProvisionalCommit) -> Change:
        if self._recipe_if_latest(commit):
            return self._files.undo_growth(commit.ino, commit.old_size, commit.filled)
        return Change(commit.ino)

    async def _lacks_some(self, recipe: Recipe, blocks: tuple[Unconfirmed, ...]) -> bool:
        for block in blocks:
            if block.column < recipe.stripe_width and await self._never_arrived(recipe, block):
                return True
        return False

    async def _never_arrived(self, recipe: Recipe, block: Unconfirmed) -> bool:
        """Whether no replica has the write. A server that has lost data cannot tell, so the commit stays."""
        servers, lacking, away = recipe.columns[block.column], 0, 0
        request = Read(recipe.object_ref(block.column), block.block, 1, ReadMode.DESCRIBE)
        for name in servers:
            if not self._registry.is_up(name):
                away += 1
                continue
            reply = await self._registry.member(name).call(request)
            if any(stored.version >= block.version for stored in reply.blocks):
                return False
            lacking += not reply.rebuilding
        if lacking > len(servers) - recipe.write_quorum:
            return True
        if away:
            raise fail(errno.EIO, "too few replicas answer")
        return False
