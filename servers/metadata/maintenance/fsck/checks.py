"""The steps of fsck and of scrub."""

from contextlib import closing

from pfsfuse.protocol.messages.maintenance import Verdict
from pfsfuse.servers.metadata.maintenance.fsck.callers import Callers
from pfsfuse.servers.metadata.maintenance.fsck.check_blocks import BlockCheck
from pfsfuse.servers.metadata.maintenance.fsck.check_metadata import MetadataCheck
from pfsfuse.servers.metadata.maintenance.fsck.orphans import Orphans, find_orphans
from pfsfuse.servers.metadata.maintenance.fsck.scratch_database import ScratchDatabase
from pfsfuse.servers.metadata.maintenance.progress_queue import ProgressQueue
from pfsfuse.servers.metadata.service.context import Context


async def fsck(context: Context, progress_queue: ProgressQueue, *, repair: bool) -> None:
    callers = Callers(context)
    with closing(ScratchDatabase()) as scratch:
        await _take(scratch, context, progress_queue)
        await MetadataCheck(context, scratch, progress_queue, repair=repair).run()
        async with callers.connected():
            await BlockCheck(context, scratch, callers, progress_queue, verify=False, repair=repair).run()
            orphans = await find_orphans(context.store, scratch, callers)
        await _report_orphans(orphans, progress_queue, repair)
    if repair and orphans.are_certain and not callers.away:
        orphans.keep_none()
    await _report_away(context, callers, progress_queue)


async def scrub(context: Context, progress_queue: ProgressQueue) -> None:
    callers = Callers(context)
    with closing(ScratchDatabase()) as scratch:
        await _take(scratch, context, progress_queue)
        async with callers.connected():
            await BlockCheck(context, scratch, callers, progress_queue, verify=True, repair=True).run()
    await _report_away(context, callers, progress_queue)


async def _take(scratch: ScratchDatabase, context: Context, progress_queue: ProgressQueue) -> None:
    await scratch.take(context.store)
    progress_queue.inodes, progress_queue.total_bytes = scratch.inodes, scratch.stored_bytes


async def _report_orphans(orphans: Orphans, progress_queue: ProgressQueue, repair: bool) -> None:
    if orphans.from_the_future:
        await progress_queue.report(
            "the file servers hold objects that are newer than the metadata; restore a backup"
        )
    if not orphans.are_certain:
        return
    for kept, verdict, what in (
        (False, Verdict.HARMLESS, "orphaned objects, which are collected in the background"),
        (True, Verdict.PROBLEM, "objects newer than the restored backup, which only --repair deletes"),
    ):
        counts = await orphans.count(kept=kept)
        if repair:
            await orphans.discard(kept=kept)
        for server, count in counts.items():
            await progress_queue.report(f"{server}: {what}: {count}", Verdict.REPAIRED if repair else verdict)


async def _report_away(context: Context, callers: Callers, progress_queue: ProgressQueue) -> None:
    for name, cause in callers.away.items():
        if name in context.registry.members:
            await progress_queue.report(f"{name}: not checked: {cause}")
