"""The steps of fsck and of scrub."""

from contextlib import closing

from pfsfuse.protocol.messages.maintenance import Verdict
from pfsfuse.servers.metadata.maintenance.fsck.callers import Callers
from pfsfuse.servers.metadata.maintenance.fsck.check_blocks import BlockCheck
from pfsfuse.servers.metadata.maintenance.fsck.check_metadata import MetadataCheck
from pfsfuse.servers.metadata.maintenance.fsck.orphans import Orphans, find_orphans
from pfsfuse.servers.metadata.maintenance.fsck.scratch_database import Survey
from pfsfuse.servers.metadata.maintenance.progress_queue import Outbox
from pfsfuse.servers.metadata.service.context import Parts


async def fsck(parts: Parts, outbox: Outbox, *, repair: bool) -> None:
    callers = Callers(parts)
    with closing(Survey()) as survey:
        await _take(survey, parts, outbox)
        await MetadataCheck(parts, survey, outbox, repair=repair).run()
        async with callers.connected():
            await BlockCheck(parts, survey, callers, outbox, verify=False, repair=repair).run()
            orphans = await find_orphans(parts.store, survey, callers)
        await _report_orphans(orphans, outbox, repair)
    if repair and orphans.are_certain and not callers.away:
        orphans.keep_none()
    await _report_away(parts, callers, outbox)


async def scrub(parts: Parts, outbox: Outbox) -> None:
    callers = Callers(parts)
    with closing(Survey()) as survey:
        await _take(survey, parts, outbox)
        async with callers.connected():
            await BlockCheck(parts, survey, callers, outbox, verify=True, repair=True).run()
    await _report_away(parts, callers, outbox)


async def _take(survey: Survey, parts: Parts, outbox: Outbox) -> None:
    await survey.take(parts.store)
    outbox.inodes, outbox.total_bytes = survey.inodes, survey.stored_bytes


async def _report_orphans(orphans: Orphans, outbox: Outbox, repair: bool) -> None:
    if orphans.from_the_future:
        await outbox.report(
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
            await outbox.report(f"{server}: {what}: {count}", Verdict.REPAIRED if repair else verdict)


async def _report_away(parts: Parts, callers: Callers, outbox: Outbox) -> None:
    for name, cause in callers.away.items():
        if name in parts.fleet.members:
            await outbox.report(f"{name}: not checked: {cause}")
