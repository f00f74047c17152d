"""The steps of fsck and of scrub."""

from contextlib import closing

from pfsfuse.protocol.messages.maintenance import Verdict
from pfsfuse.servers.metadata.db.maintenance.scratch import ScratchDatabase
from pfsfuse.servers.metadata.maintenance.fsck.channels import CheckChannels
from pfsfuse.servers.metadata.maintenance.fsck.check_blocks import BlockCheck
from pfsfuse.servers.metadata.maintenance.fsck.check_metadata import MetadataCheck
from pfsfuse.servers.metadata.maintenance.fsck.orphans import Orphans, find_orphans
from pfsfuse.servers.metadata.maintenance.progress_queue import ProgressQueue
from pfsfuse.servers.metadata.service.context import Context


async def fsck(context: Context, progress: ProgressQueue, *, repair: bool) -> None:
    channels = CheckChannels(context)
    with closing(ScratchDatabase()) as scratch:
        await _take(scratch, context, progress)
        await MetadataCheck(context, scratch, progress, repair=repair).run()
        async with channels.connected():
            await BlockCheck(context, scratch, channels, progress, verify=False, repair=repair).run()
            orphans = await find_orphans(context.store, scratch, channels)
        await _report_orphans(orphans, progress, repair)
    if repair and orphans.are_certain and not channels.away:
        orphans.keep_none()
    await _report_away(context, channels, progress)


async def scrub(context: Context, progress: ProgressQueue) -> None:
    channels = CheckChannels(context)
    with closing(ScratchDatabase()) as scratch:
        await _take(scratch, context, progress)
        async with channels.connected():
            await BlockCheck(context, scratch, channels, progress, verify=True, repair=True).run()
    await _report_away(context, channels, progress)


async def _take(scratch: ScratchDatabase, context: Context, progress: ProgressQueue) -> None:
    await scratch.take(context.store, context.requests.recall_all)
    progress.inodes, progress.total_bytes = scratch.inodes, scratch.stored_bytes


async def _report_orphans(orphans: Orphans, progress: ProgressQueue, repair: bool) -> None:
    if orphans.from_the_future:
        await progress.report(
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
            await progress.report(f"{server}: {what}: {count}", Verdict.REPAIRED if repair else verdict)


async def _report_away(context: Context, channels: CheckChannels, progress: ProgressQueue) -> None:
    for name, cause in channels.away.items():
        if name in context.registry.members:
            await progress.report(f"{name}: not checked: {cause}")
