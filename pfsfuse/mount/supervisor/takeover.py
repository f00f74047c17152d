"""A successor's first work: from the ledger and the metadata server to the state that the kernel expects."""

import contextlib
import errno
import logging
import os
from collections.abc import Callable
from functools import partial
from time import monotonic

import trio

from pfsfuse.client.cache.inode import Inode
from pfsfuse.client.core import Core
from pfsfuse.errors import UserError, fail
from pfsfuse.mount.fuse import device
from pfsfuse.mount.handlers.files import Handlers
from pfsfuse.mount.kernel_cache.dentry_cache import NAME_TIMEOUT_S, TIMEOUT_SLACK_S
from pfsfuse.mount.kernel_cache.nodes import Node
from pfsfuse.mount.modes import Parts
from pfsfuse.mount.supervisor import unattended
from pfsfuse.mount.supervisor.ledger import Fact, Kind, Ledger, Outcome
from pfsfuse.mount.supervisor.recorder import lock_of
from pfsfuse.protocol.attributes import ROOT
from pfsfuse.protocol.messages import succession as wire
from pfsfuse.protocol.messages.base import Ping
from pfsfuse.protocol.messages.metadata import Lock, MetadataReply
from pfsfuse.protocol.ranges import INFINITY

log = logging.getLogger(__name__)
GENERATION_SHIFT = 40  # each daemon has this many bits of handle numbers to itself
INVALIDATION_S = 10.0


def forget_in(ledger: Ledger, node_id: int, count: int) -> None:
    """Apply a FORGET that was read while no daemon served."""
    counts = ledger[Kind.NODE]
    if node_id in counts and (left := counts.get(node_id)[0] - count) > 0:
        counts.put(node_id, left)
    else:
        counts.discard(node_id)


class Takeover:
    """Call `begin` once the predecessor is dead, `finish` once the device is adopted, and then serve.

    The successor is a new client. The predecessor's session stands until the last step, so its tokens keep
    other clients from changing whatever the kernel has cached. By that step the kernel has dropped all of it
    but the pages of open files, whose tokens the successor inherits: mappings may have changed them. The
    server then fences the files that the predecessor was writing, which revokes those tokens.

    The successor may die at any step too. So what it learns from a session goes into the ledger before it
    ends that session.
    """

    def __init__(self, core: Core, ledger: Ledger, vacant_since: float) -> None:
        self.dead_handles: dict[int, bool] = {}  # their files are gone; True if they were open for writing
        self.pages_dropped: trio.Event | None = None  # present if the kernel may have stale ones until then
        self._core, self._ledger, self._vacant_since = core, ledger, vacant_since
        self._predecessors = list(ledger[Kind.SESSION])
        self._waiting: dict[int, int] = {}  # the unanswered requests, and their node ids
        self._leased: set[int] = set()
        self._covered: set[int] = set()  # the files whose tokens were inherited
        self._has_lost_changes = False

    async def begin(self, descriptor: int) -> None:
        """Gives the core its root."""
        ledger = self._ledger
        ledger[Kind.SESSION].put(self._core.session.client, 0)
        self._waiting = unattended.drain(descriptor, partial(forget_in, ledger))
        for handle in ledger[Kind.FILE]:
            if ledger[Kind.FILE].get(handle, 3)[2] in self._waiting:  # the kernel never got it
                ledger[Kind.FILE].discard(handle)
        for client in self._predecessors:
            await self._cut_off(client)
        for unique in ledger[Kind.CHANGE]:
            if unique not in self._waiting:
                ledger[Kind.CHANGE].discard(unique)
        top = ledger[Kind.FACT].get(Fact.TOP)[0] if Fact.TOP in ledger[Kind.FACT] else ROOT
        if not (held := await self._hold([top])):
            raise UserError("the directory that was mounted has been removed")
        self._core.root = held[0]

    async def finish(self, parts: Parts, generation: int) -> None:
        core = self._core
        parts.handlers.number_handles_from(generation << GENERATION_SHIFT)
        await self._restore_nodes(parts)
        self._judge_appends()
        open_files = self._restore_handles(parts)
        closed = [
            ino for ino, node in parts.nodes.by_ino.items() if node.inode.file and ino not in open_files
        ]
        await _in_thread([partial(device.invalidate_bytes, ino, 0, 0) for ino in closed])
        # Nobody knows which names the kernel has, but none has a longer timeout than this.
        await trio.sleep(max(0, self._vacant_since + NAME_TIMEOUT_S + TIMEOUT_SLACK_S - monotonic()))
        await self._inherit(parts, open_files)
        self._report_losses()
        await core.session.ask(Ping())  # its reply comes behind the fences' revocations
        core.table.hooks.drop_all_bytes()  # this needs the request loop, for pages that are locked or dirty
        if uncovered := [parts.nodes[ino] for ino in open_files.keys() - self._covered]:
            self.pages_dropped = trio.Event()
            core.nursery.start_soon(_set_when_dropped, uncovered, self.pages_dropped)
        device.resend()

    async def _cut_off(self, client: int) -> None:
        """Learn which of its changes the server has made."""
        changes = self._ledger[Kind.CHANGE]
        records = {unique: changes.get(unique, 3) for unique in changes}
        own = [unique for unique, (_, _, sender) in records.items() if sender == client]
        tickets = [_signed(records[unique][1]) for unique in own]
        is_clean = Fact.HANDED_OVER in self._ledger[Kind.FACT]
        last_answered = 0 if is_clean else self._ledger[Kind.SESSION].get(client)[0]
        if last_answered:
            tickets.append(-last_answered)
        reply = await self._core.session.ask(wire.CutOffClient(client, tickets))
        if not reply.is_leased:
            if last_answered:
                self._has_lost_changes = True
                log.warning("the last daemon's lease ran out, and its last changes may have been lost")
            return
        self._leased.add(client)
        for unique, subject in zip(own, reply.outcomes[: len(own)], strict=True):
            if subject is None:
                changes.discard(unique)
            else:
                changes.put(unique, records[unique][0] or subject, records[unique][1], Outcome.MADE)
        if last_answered and reply.outcomes[-1] is None:
            self._has_lost_changes = True
            log.error("the last daemon had answered changes that never reached the server")

    async def _hold(self, inodes: list[int]) -> list[Inode]:
        """Those that exist, retained."""
        held: list[Inode] = []
        for start in range(0, len(inodes), wire.MAX_INODES):
            request = wire.Hold(inodes[start : start + wire.MAX_INODES])
            await self._core.session.ask(request, lambda reply, _: held.extend(self._core.table.apply(reply)))
        return held

    async def _restore_nodes(self, parts: Parts) -> None:
        counts = self._ledger[Kind.NODE]
        if device.can_prune() and counts:
            # Their names are unknown now, so the kernel could not be made to forget them one by one later.
            await _in_thread([partial(device.prune, list(reversed(list(counts))))])
        for ino in dict.fromkeys([self._core.root.ino, *counts]):
            try:
                device.invalidate_attributes(ino)
            except FileNotFoundError:  # it has forgotten the inode, or never got the reply
                counts.discard(ino)
        unattended.drain(device.state.device, partial(forget_in, self._ledger))
        for inode in await self._hold(list(counts)):
            node = parts.nodes.hold(inode)
            node.lookups, node.is_inherited = counts.get(inode.ino)[0], True
        for ino in counts:
            if ino not in parts.nodes.by_ino:
                counts.discard(ino)

    def _judge_appends(self) -> None:
        """The size tells how much of an append was committed, until the next writer gets the token."""
        appends = self._ledger[Kind.APPEND]
        for unique in appends:
            offset, judged = appends.get(unique, 2)
            inode = self._core.table.inodes.get(self._waiting.get(unique, 0))
            if inode is None:
                appends.discard(unique)
            elif not judged and self._lock_holder() in self._leased:
                appends.put(unique, offset, 1 + inode.attributes.size)

    def _restore_handles(self, parts: Parts) -> dict[int, Inode]:
        """Returns the open files, first those that are open for writing."""
        files, open_files = self._ledger[Kind.FILE], dict[int, Inode]()
        records = [(handle, *files.get(handle, 2)) for handle in files]
        for handle, ino, flags in sorted(records, key=lambda record: not record[2] & os.O_ACCMODE):
            node = parts.nodes.by_ino.get(ino)
            if node and isinstance(parts.handlers, Handlers):
                parts.handlers.reopen(handle, node, flags)
                node.is_linkable |= flags & os.O_TMPFILE == os.O_TMPFILE and not node.inode.attributes.nlink
                open_files[ino] = node.inode
            else:
                self.dead_handles[handle] = bool(flags & os.O_ACCMODE)
        if self.dead_handles:
            log.warning("%d open descriptors did not outlive the last daemon", len(self.dead_handles))
        return open_files

    async def _inherit(self, parts: Parts, open_files: dict[int, Inode]) -> None:
        core, ledger = self._core, self._ledger
        records = ledger[Kind.LOCK]
        locks: list[tuple[Lock, int]] = [lock_of(records.get(key, 6)) for key in records]
        locks = [(lock, handle) for lock, handle in locks if lock.ino in open_files]

        def apply(reply: wire.Inherited, _: bool) -> None:
            for inode in core.table.apply(MetadataReply(0, reply.entries, [])):
                self._covered.add(inode.ino)
                core.table.release(inode)
            for ino, inode in open_files.items():
                if inode.file and ino not in self._covered:  # no later token may vouch for its old pages
                    core.table.lose_file(inode.file)
            for lock, handle in locks:
                if reply.is_leased:
                    parts.locks.restore(lock, handle)
                else:
                    ledger[Kind.UNSAVED].put(lock.ino)
            if locks and not reply.is_leased:
                log.warning("the last daemon's lease ran out, and its locks were lost")
                records.clear()

        request = wire.Inherit(
            self._predecessors,
            list(open_files)[: wire.MAX_OPEN_FILES],
            [lock for lock, _ in locks],
            self._lock_holder(),
            clean=Fact.HANDED_OVER in ledger[Kind.FACT],
        )
        ledger[Kind.FACT].discard(Fact.HANDED_OVER)
        await core.session.ask(request, apply)
        ledger[Kind.FACT].put(Fact.LOCK_HOLDER, core.session.client)
        for client in self._predecessors:
            ledger[Kind.SESSION].discard(client)
        for ino in {lock.ino for lock, _ in locks}:  # a last close may have come, and its release not yet
            await core.locks.announce_close(ino)

    def _report_losses(self) -> None:
        """To the descriptors that are open for writing; or if there is none, to the next fsync."""
        core, error = self._core, fail(errno.EIO, "changes were lost with the mount's daemon")
        for ino in self._ledger[Kind.UNSAVED]:
            log.warning("writes to inode %d may have been lost with the last daemon", ino)
            if (inode := core.table.inodes.get(ino)) and inode.write_handles:
                inode.note_error(error)
            else:
                core.stream.unreported[ino] = error
        if self._has_lost_changes:  # nobody knows in which directories
            core.stream.unreported |= {
                ino: error for ino, inode in core.table.inodes.items() if inode.directory
            }

    def _lock_holder(self) -> int:
        facts = self._ledger[Kind.FACT]
        return facts.get(Fact.LOCK_HOLDER)[0] if Fact.LOCK_HOLDER in facts else 0


async def _set_when_dropped(nodes: list[Node], dropped: trio.Event) -> None:
    """A reopened file counts as cached up to infinity, until its pages have been invalidated."""
    with trio.move_on_after(INVALIDATION_S):
        for node in nodes:
            while node.pages and INFINITY - 1 in node.pages.cached:
                await node.pages.changed.wait()
    dropped.set()


def _signed(word: int) -> int:
    return word - (word >> 63 << 64)


async def _in_thread(notifications: list[Callable[[], None]]) -> None:
    """These concern files that nobody has open, so no unanswered request holds a lock that they need."""

    def notify() -> None:
        for notification in notifications:
            with contextlib.suppress(FileNotFoundError):
                notification()

    if notifications:
        with trio.fail_after(INVALIDATION_S + len(notifications) / 1000):
            await trio.to_thread.run_sync(notify, abandon_on_cancel=True)
