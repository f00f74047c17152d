"""Checks the metadata against itself, in a copy of one moment, so work in progress cannot confuse it."""

from collections.abc import Callable
from functools import partial
from typing import get_args

from pfsfuse.protocol.messages.maintenance import Verdict
from pfsfuse.servers.metadata.db.maintenance.consistency import BAD_ENTRIES, FIELDS, Consistency
from pfsfuse.servers.metadata.db.maintenance.live import SideTable
from pfsfuse.servers.metadata.db.maintenance.scratch import ScratchDatabase
from pfsfuse.servers.metadata.maintenance.fsck.check_references import ReferenceCheck
from pfsfuse.servers.metadata.maintenance.fsck.repair import Repair
from pfsfuse.servers.metadata.maintenance.progress_queue import ProgressQueue
from pfsfuse.servers.metadata.namespace.change import Change
from pfsfuse.servers.metadata.service.context import Context


class MetadataCheck:
    """Reports each contradiction, and with `repair` corrects it in the live database."""

    def __init__(
        self, context: Context, scratch: ScratchDatabase, progress: ProgressQueue, *, repair: bool
    ) -> None:
        self._context, self._progress, self._should_repair = context, progress, repair
        self._describe, self._queries = scratch.describe, Consistency(scratch)
        self._repair = Repair(context, scratch)
        self._references = ReferenceCheck(context.store, scratch, self._found)

    async def run(self) -> None:
        """Bad entries leave the copy as they are found, so later steps see what their removal leaves."""
        queries = self._queries
        for ino in await queries.unreadable_inodes():
            await self._progress.report(f"{self._describe(ino)}: its inode cannot be read")
        for fault in BAD_ENTRIES:
            for parent, name, ino in await queries.bad_entries(fault):
                await self._bad_entry(parent, name, ino, fault)
        for ino in await queries.unreached_directories():
            if entry := queries.cycle_above(ino):
                await self._bad_entry(*entry, "is inside itself, and so out of reach")
                await queries.mark_reached(entry[2])
        await self._check_fields()
        await self._check_side_tables()
        await self._references.run()
        # Last, since it changes the root and the directories that it names.
        for ino in await queries.linked_but_nameless():
            text = f"inode {ino}: has no name; it belongs in /lost+found"
            await self._found(text, partial(self._repair.give_name, ino))

    async def _check_fields(self) -> None:
        for field, (label, _) in FIELDS.items():
            for ino, recorded, found in await self._queries.wrong_values(field):
                text = f"{self._describe(ino)}: its {label} is {recorded}, but should be {found}"
                await self._found(text, partial(self._repair.set_field, ino, field, found))
                self._queries.set_field(ino, field, found)

    async def _check_side_tables(self) -> None:
        queries, repair = self._queries, self._repair
        for ino in await queries.bad_extents():
            text = f"{self._describe(ino)}: its size, block count and extents disagree"
            await self._found(text, partial(repair.recount_blocks, ino))
        for table in get_args(SideTable):
            for ino in await queries.absent_inodes_in(table):
                text = f"inode {ino}: does not exist, but has rows in the table {table}"
                await self._found(text, partial(repair.delete_rows, table, ino))
        for ino in await queries.linked_but_listed_as_removed():
            text = f"{self._describe(ino)}: has links, but is listed as removed"
            await self._found(text, partial(repair.unlist_orphan, ino))
        for ino in await queries.removed_but_not_listed():
            await self._found(f"inode {ino}: was removed, but never freed", partial(repair.list_orphan, ino))

    async def _bad_entry(self, parent: int, name: bytes, ino: int, fault: str) -> None:
        self._queries.remove_entry(parent, name, ino)
        text = f"{self._describe(parent, name)}: {fault}"
        await self._found(text, partial(self._repair.remove_entry, parent, name, ino))

    async def _found(self, text: str, correct: Callable[[], Change] | None) -> None:
        verdict = Verdict.PROBLEM
        if self._should_repair and correct:
            try:
                await self._context.requests.change_as_server(correct)
                verdict = Verdict.REPAIRED
            except OSError as error:
                text += f" (not repaired: {error.strerror})"
        await self._progress.report(text, verdict)
