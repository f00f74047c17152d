"""Refills a file server that lost data: notes all its files for repair, and tells it when that is done."""

import logging

import trio

from pfsfuse.protocol.attributes import Attributes
from pfsfuse.protocol.messages.data import Rebuilt
from pfsfuse.protocol.ranges import EVERYTHING, INFINITY
from pfsfuse.servers.metadata.db.counters import counter, set_counter
from pfsfuse.servers.metadata.db.inode_scan import inode_pages
from pfsfuse.servers.metadata.fileservers.registry import Member
from pfsfuse.servers.metadata.replication.repair_queue import RepairQueue
from pfsfuse.servers.metadata.service.context import Context
from pfsfuse.servers.metadata.tokens.manager import SERVER

log = logging.getLogger(__name__)


class Rebuilder:
    def __init__(self, context: Context, repairer: RepairQueue) -> None:
        self._context, self._store, self._repairer = context, context.store, repairer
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
                await self._note_files(member.name, loss)
                await self._repairer.refilled(member.name)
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
                        self._context.content.note_missed(inode.ino, EVERYTHING)
                set_counter(store.database, loss_key, loss)
                set_counter(store.database, noted_key, noted_to)
            await trio.lowlevel.checkpoint()
        with store.transaction():
            set_counter(store.database, noted_key, INFINITY)

    def _may_lack(self, name: str, file: Attributes) -> bool:
        context, recipe = self._context, file.recipe
        if not (recipe and recipe.replicas > 1 and name in recipe.servers):
            return False
        return bool(
            file.blocks or context.dispatcher.in_grace or context.tokens.other_writers(file.ino, SERVER)
        )
