"""Writes a backup of the metadata to the file servers, on the configuration's schedule."""

import contextlib
import errno
import logging
import time

import trio

from pfsfuse.errors import fail, first_cause
from pfsfuse.protocol.messages.stores import BACKUP_PART_BYTES, DeleteBackups, ListBackups, WriteBackup
from pfsfuse.servers.metadata.db.counters import LAST_BACKUP, counter, set_counter
from pfsfuse.servers.metadata.fileservers.registry import ACTIVE
from pfsfuse.servers.metadata.maintenance.backup.dump import dump
from pfsfuse.servers.metadata.maintenance.fsck.channels import CheckChannels
from pfsfuse.servers.metadata.service.context import Context

log = logging.getLogger(__name__)
MIN_COPIES = 3
SOONEST_S = 60.0  # after the server's start, and after a failure
AT_REST_LEASES = 1  # without a move, after which a drain or rebalance is taken to be over
MAX_DELETED = 4096


async def back_up_for_ever(context: Context) -> None:
    if not (every_s := context.config.backup_every_s):
        return
    last, failure = counter(context.store.database, LAST_BACKUP), ""
    moves_saved = 0
    while True:
        age_s, soonest_s = max(time.time_ns() - last, 0) / 1e9, min(every_s, SOONEST_S)
        with trio.move_on_after(max(every_s - age_s, soonest_s)):
            await trio.sleep(soonest_s if failure else 0)
            await _moves_at_rest(context, moves_saved)
        moves = context.registry.moved_files
        try:
            last, failure, moves_saved = await _back_up(context, after=last), "", moves
        except* OSError as errors:
            # Not a warning: `pfs status` says when the backup is overdue, and one failure is no cause.
            if (cause := str(first_cause(errors))) != failure:
                log.info("could not write an automatic backup: %s", failure := cause)
        except* Exception:
            failure = "a fault"
            log.exception("could not write an automatic backup")


async def _moves_at_rest(context: Context, moves_saved: int) -> None:
    """Returns once files have moved and then stopped: earlier backups look for them on the wrong servers."""
    while True:
        before = context.registry.moved_files
        await trio.sleep(AT_REST_LEASES * context.config.lease_s)
        if moves_saved != before == context.registry.moved_files:
            return


async def _back_up(context: Context, after: int) -> int:
    """Returns its time."""
    channels = CheckChannels(context)
    async with channels.connected(wait_for_all=False):
        held = await _list(context, channels)
        # Later than all others even if the clock was set back, since a restore takes the latest.
        # Only its name is: the header and `pfs status` keep the real time.
        now = time.time_ns()
        taken = max(now, after + 1, *(one + 1 for times in held.values() for one in times))
        upload = _Upload(channels, _choose_servers(context, list(held)), taken)
        inodes = await dump(context, now, upload.send)
        await upload.finish()
        older = sorted({one for times in held.values() for one in times}, reverse=True)
        expired = older[context.config.backup_keep - 1 :]
        for name, times in held.items():
            if doomed := [one for one in times if one in expired]:
                with contextlib.suppress(OSError):  # the next backup tries again
                    await channels.call(name, DeleteBackups(doomed[:MAX_DELETED]))
    with context.store.transaction():
        set_counter(context.store.database, LAST_BACKUP, now)
    log.info("backed up %d inodes to %s", inodes, ", ".join(upload.servers))
    return now


async def _list(context: Context, channels: CheckChannels) -> dict[str, list[int]]:
    """The backups on each file server that answers."""
    held = {}
    for name in channels.by_name:
        if context.registry.is_up(name):
            with contextlib.suppress(OSError):
                held[name] = (await channels.call(name, ListBackups())).taken
    return held


def _choose_servers(context: Context, names: list[str]) -> list[str]:
    """Those with the most room, and as many as hold a file's replicas, but at least three."""
    members = [member for name in names if (member := context.registry.members.get(name))]
    members.sort(key=lambda one: (one.state != ACTIVE, -one.health.free_bytes if one.health else 0))
    return [member.name for member in members[: max(MIN_COPIES, context.config.replicas)]]


class _Upload:
    """Sends one backup to several servers. One that fails drops out, and one copy is enough."""

    def __init__(self, channels: CheckChannels, servers: list[str], taken: int) -> None:
        self.servers = servers
        self._channels, self._taken = channels, taken
        self._offset, self._unsent = 0, bytearray()
        self._failure = fail(errno.EIO, "no file server answers")

    async def send(self, data: bytes) -> None:
        self._unsent += data
        while len(self._unsent) > BACKUP_PART_BYTES:
            await self._send_part(last=False)

    async def finish(self) -> None:
        await self._send_part(last=True)

    async def _send_part(self, *, last: bool) -> None:
        request = WriteBackup(self._taken, self._offset, bytes(self._unsent[:BACKUP_PART_BYTES]), last)
        del self._unsent[:BACKUP_PART_BYTES]
        self._offset += len(request.data)
        async with trio.open_nursery() as nursery:
            for name in self.servers:
                nursery.start_soon(self._send_to, name, request)
        if not self.servers:
            raise self._failure

    async def _send_to(self, name: str, request: WriteBackup) -> None:
        try:
            await self._channels.call(name, request)
        except OSError as error:
            self.servers.remove(name)
            self._failure = fail(errno.EIO, f"{name}: {error.strerror}")
