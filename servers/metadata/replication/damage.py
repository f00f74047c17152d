"""Keeps the list of files that have lost data, which `pfs status` reports."""

import logging
import math

import trio

from pfsfuse.protocol.attributes import Attributes
from pfsfuse.protocol.messages.data import Blocks
from pfsfuse.protocol.messages.membership import ReportDamage
from pfsfuse.protocol.ranges import EVERYTHING, Range, RangeSet
from pfsfuse.protocol.recipe import Recipe
from pfsfuse.servers.metadata.db.fileservers import damage
from pfsfuse.servers.metadata.db.inode_scan import PAGE
from pfsfuse.servers.metadata.fileservers.registry import Member
from pfsfuse.servers.metadata.namespace.change import Change, writers_of
from pfsfuse.servers.metadata.namespace.extents import extents_within
from pfsfuse.servers.metadata.replication.resync import ReplicaResync, newest_copies, windows
from pfsfuse.servers.metadata.service.context import Context
from pfsfuse.servers.metadata.tokens.dispatcher import Job
from pfsfuse.servers.metadata.tokens.manager import SERVER

log = logging.getLogger(__name__)
MIN_REST_S = 0.5
REST_PER_WORK = 10
RECHECK_S = 3600.0
MAX_TRIES = 3


class DamageList:
    """Lists a file for as long as one of its committed blocks has no good copy.

    Files get on the list from a rebuild, from fsck and scrub, and from a client whose read failed. `run`
    checks a listed file again when it changes or a file server restarts, and takes it off once it is
    whole or gone. A check that cannot tell, because a replica is away, leaves the list as it is.
    """

    def __init__(self, context: Context, resync: ReplicaResync) -> None:
        self._context, self._store, self._resync = context, context.store, resync
        self._wanted = trio.Event()
        self._recheck_at = -math.inf
        self._requests: dict[str, int] = {}  # by server; a lower count means that it has restarted
        context.store.chore_watchers.append(lambda: self._wanted.set())
        context.registry.health_watchers.append(self._note_health)
        context.dispatcher.route(ReportDamage, self._reported, during_grace=True)

    async def run(self) -> None:
        while True:
            self._wanted, started_at = trio.Event(), trio.current_time()
            try:
                is_empty = not await self._review()
            except OSError as error:
                log.info("cannot review the damaged files yet: %s", error.strerror)
                is_empty = False
            await trio.sleep(max(MIN_REST_S, REST_PER_WORK * (trio.current_time() - started_at)))
            if is_empty:
                await self._wanted.wait()

    async def check_presence(self, ino: int) -> None:
        """List the file if a block is on none of its servers. This compares versions and reads no data."""
        if found := await self._examine(ino, verify=False):
            version, has_lost = found
            if has_lost:
                damage.note_damage(self._store, ino, version)
                self._wanted.set()

    def _reported(self, job: Job, message: ReportDamage) -> None:
        file = self._store.find(message.ino)
        if file and file.recipe and not damage.is_damaged(self._store.database, file.ino):
            damage.note_damage(self._store, file.ino)

    def _note_health(self, member: Member) -> None:
        if member.health:
            if member.health.requests < self._requests.get(member.name, math.inf):
                self._recheck_at = -math.inf
            self._requests[member.name] = member.health.requests

    async def _review(self) -> int:
        """Returns how many files were on the list."""
        store, ino, count = self._store, 0, 0
        if checks_all := trio.current_time() >= self._recheck_at:
            self._recheck_at = trio.current_time() + RECHECK_S
        while rows := damage.damaged_after(store.database, ino, PAGE):
            count += len(rows)
            for ino, version in rows:
                file = store.find(ino)
                if file and file.version == version and not checks_all:
                    continue
                if found := await self._examine(ino, verify=True):
                    if not found[1]:
                        damage.clear_damage(store, ino)
                    elif found[0] != version:
                        damage.note_damage(store, ino, found[0])
            await trio.lowlevel.checkpoint()
        return count

    async def _examine(self, ino: int, *, verify: bool) -> tuple[int, bool] | None:
        """The file's version, and whether it has lost a block. None if that cannot be told now.

        Writers are left alone unless a block seems lost: its data may only be on its way.
        """
        context, store = self._context, self._store
        for attempt in range(MAX_TRIES):
            has_writers = context.dispatcher.in_grace or bool(context.tokens.other_writers(ino, SERVER))
            if attempt and has_writers:
                await context.requests.change_as_server(lambda: Change(ino, [writers_of(ino)]))
                has_writers = False
            file = store.find(ino)
            if not (file and file.recipe and file.blocks):
                return 0, False
            try:
                lost = await self._first_lost_block(file, file.recipe, verify)
            except OSError:
                return None
            if lost is None:
                return file.version, False
            now = store.find(ino)
            is_same = now and now.recipe == file.recipe and extents_within(store, now, (lost, lost + 1))
            if is_same and not has_writers:
                return file.version, True
        return None

    async def _first_lost_block(self, file: Attributes, recipe: Recipe, verify: bool) -> int | None:
        """Raises if a block has no good copy on the servers that answer, and another does not answer."""
        spans = extents_within(self._store, file, EVERYTHING)
        self._store.sync_if_needed()
        with self._context.registry.pin(recipe):
            for column in range(recipe.stripe_width):
                filled = RangeSet(recipe.column_blocks(column, span) for span in spans)
                for window in windows(recipe, column, spans):
                    answers, error = await self._ask_replicas(recipe, column, window, verify)
                    good = {block for block, (_, holders) in newest_copies(answers).items() if holders}
                    for block in (n for run in filled.within(*window) for n in range(*run) if n not in good):
                        if error:
                            raise error
                        return recipe.file_block(column, block)
        return None

    async def _ask_replicas(
        self, recipe: Recipe, column: int, window: Range, verify: bool
    ) -> tuple[dict[str, Blocks], OSError | None]:
        answers, failure = {}, None
        for name in recipe.columns[column]:
            try:
                answers[name] = await self._resync.describe(name, recipe.object_ref(column), window, verify)
            except OSError as error:
                failure = error
        return answers, failure
