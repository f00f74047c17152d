"""Refills a file server that lost data: notes all its files for repair, and tells it when that is done."""

import logging

import trio

from pfsfuse.protocol.attributes import Attributes
from pfsfuse.protocol.messages.data import Rebuilt
from pfsfuse.protocol.ranges import EVERYTHING, INFINITY
from pfsfuse.servers.metadata.db.counters import counter, set_counter
from pfsfuse.servers.metadata.db.inode_scan import for_each, inode_pages
from pfsfuse.servers.metadata.fileservers.registry import Member
from pfsfuse.servers.metadata.replication.damage import DamageList
from pfsfuse.servers.metadata.replication.repair_queue import FILES_AT_ONCE, RepairQueue
from pfsfuse.servers.metadata.service.context import Context
from pfsfuse.servers.metadata.tokens.manager import SERVER

log = logging.getLogger(__name__)


class Rebuilder:
    """Starts a rebuild whenever a server's health report names a loss, such as a new disk or a power cut.

    Until it is told `Rebuilt`, the server's answers count towards no read quorum. Before that, whatever
    could not be refilled goes on the damage list, so the cluster never looks healthy in between.
    """

    def __init__(self, context: Context, repair_queue: RepairQueue, damage_list: DamageList) -> None:
        self._context, self._store = context, context.store
        self._repair_queue, self._damage_list = repair_queue, damage_list
        self._under_way: dict[str, tuple[int, trio.CancelScope]] = {}  # by server: the loss, and its task
        context.registry.health_watchers.append(self._notice)

    def _notice(self, member: Member) -> None:
        known = self._under_way.get(member.name)
        if member.loss and not (known and known[0] == member.loss):
            if known:
                known[1].cancel()
            task = self._under_way[member.name] = member.loss, trio.CancelScope()
            self._context.nursery.start_soon(self._rebuild, member, *task)

    async def _rebuild(self, member: Member, loss: int, scope: trio.CancelScope) -> None:
        with scope:
            try:
                log.info("rebuilding %s", member.name)
                await self._context.requests.recall_all()
                await self._note_files(member.name, loss)
                await self._repair_queue.refilled(member.name)
                await self._find_lost_files(member.name)
                await member.call(Rebuilt(loss))
                await self._context.registry.refresh()
                log.info("%s is rebuilt", member.name)
            except OSError as error:  # its next report starts this again
                log.info("cannot rebuild %s yet: %s", member.name, error.strerror)
            if not scope.cancel_called:
                del self._under_way[member.name]

    async def _note_files(self, name: str, loss: int) -> None:
        """How far this got is stored with the rows, so a restart neither skips nor repeats any."""
        store, loss_key, noted_key = self._store, f"loss of {name}", f"noted for {name}"
        after = counter(store.database, noted_key) if counter(store.database, loss_key) == loss else 0
        if after == INFINITY:
            return
        for noted_to, inodes in inode_pages(store, after):
            with store.transaction():
                for inode in inodes:
                    if self._may_lack(name, inode):
                        self._context.files.note_missed(inode.ino, EVERYTHING)
                set_counter(store.database, loss_key, loss)
                set_counter(store.database, noted_key, noted_to)
            await trio.lowlevel.checkpoint()
        with store.transaction():
            set_counter(store.database, noted_key, INFINITY)

    async def _find_lost_files(self, name: str) -> None:
        for _, inodes in inode_pages(self._store):
            held = [
                file.ino for file in inodes if file.blocks and file.recipe and name in file.recipe.servers
            ]
            await for_each(held, self._damage_list.check_presence, FILES_AT_ONCE)
            await trio.lowlevel.checkpoint()

    def _may_lack(self, name: str, file: Attributes) -> bool:
        context, recipe = self._context, file.recipe
        if not (recipe and recipe.replicas > 1 and name in recipe.servers):
            return False
        return bool(
            file.blocks or context.dispatcher.in_grace or context.tokens.other_writers(file.ino, SERVER)
        )
