"""Keeps the ledger up to date while a daemon serves."""

import itertools
from functools import partial
from struct import Struct

import trio

from pfsfuse.client.core import Core
from pfsfuse.mount.fuse import requests
from pfsfuse.mount.fuse.requests import BODY, Handler, Request
from pfsfuse.mount.fuse.structs import NUMBER, OPEN_IN, OPEN_OUT, Opcode
from pfsfuse.mount.handlers.files import Handlers
from pfsfuse.mount.modes import Parts
from pfsfuse.mount.supervisor.ledger import REQUEST_MASK, WORD_MASK, Fact, Kind, Ledger, Section
from pfsfuse.protocol.messages.metadata import Lock, LockKind
from pfsfuse.rpc.frames import Buffer
from pfsfuse.system.condition import Condition

COPY_TARGET = Struct("=16xQ")  # its node id
RECHECK_S = 0.25
ANSWERED_KEPT = 64  # the records of answered requests are dropped this many at a time
LockWords = tuple[int, ...]


class Recorder:
    """Wraps the handlers whose effects a successor must know of.

    The daemon may die between any two statements. So whatever a reply tells the kernel is recorded before
    the reply, and a record is dropped only once the work that it stands for is done. A record may therefore
    describe a request that was never answered; the successor knows those, and corrects for them.

    In the open-to-close mode a file's writes and locks die with the daemon, and are not recorded.
    """

    def __init__(self, core: Core, parts: Parts, ledger: Ledger) -> None:
        """After a successor has rebuilt `parts` from the ledger."""
        self._core, self._parts, self._ledger = core, parts, ledger
        self._files, self._unsaved = ledger[Kind.FILE], ledger[Kind.UNSAVED]
        self._counts, self._changes = ledger[Kind.NODE], ledger[Kind.CHANGE]
        self._strict = parts.handlers if isinstance(parts.handlers, Handlers) else None
        self._writing: set[int] = set()  # of the unsaved inodes, those that a commit may yet save
        self._began_writing = Condition()
        self._locks: dict[int, dict[LockWords, int]] = {}  # by inode, each with its record's key
        for key in (locks := ledger[Kind.LOCK]):
            words = tuple(locks.get(key, 6))
            if self._locks.setdefault(words[0], {}).setdefault(words, key) != key:
                locks.discard(key)
        self._lock_keys = itertools.count(max(locks, default=0) + 1)
        self._limits = dict.fromkeys((self._changes, ledger[Kind.APPEND]), 2 * ANSWERED_KEPT)
        self._client = core.session.client
        self._sessions = ledger[Kind.SESSION]
        self._sessions.put(self._client, 0)
        ledger[Kind.FACT].put(Fact.LOCK_HOLDER, self._client)
        for ino in self._unsaved:
            self._review_writes(ino)
        parts.nodes.on_count = self._count_lookups
        core.session.before_change = self._before_change
        core.session.calls_to_remember = self._unanswered_calls
        core.stream.on_answered = self._note_answered
        core.writer.on_append = self._before_append

    def wrap(self, handlers: dict[int, Handler]) -> dict[int, Handler]:
        wrappers = dict.fromkeys((Opcode.OPEN, Opcode.CREATE, Opcode.TMPFILE), self._open)
        wrappers[Opcode.RELEASE] = self._release
        if self._strict:
            wrappers |= dict.fromkeys((Opcode.WRITE, Opcode.FALLOCATE), self._write)
            wrappers |= dict.fromkeys((Opcode.FLUSH, Opcode.FSYNC, Opcode.SETLK, Opcode.SETLKW), self._review)
            wrappers[Opcode.COPY_FILE_RANGE] = self._copy
        return handlers | {
            opcode.value: partial(wrapper, handlers[opcode])
            for opcode, wrapper in wrappers.items()
            if opcode in handlers
        }

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._follow_session)
            # The flusher and revocations commit too, and no request marks that.
            while True:
                while not self._writing:
                    await self._began_writing.wait()
                await trio.sleep(RECHECK_S)
                for ino in list(self._writing):
                    self._review_writes(ino)

    def review_all(self) -> None:
        """Make the records of writes and locks exact, before a handover."""
        self._note_session()
        for ino in {*self._unsaved, *self._open_inodes()}:
            self._review_writes(ino)
        for ino in list(self._locks):
            self._review_locks(ino)

    async def _open(self, handler: Handler, request: Request) -> Buffer | None:
        reply = await handler(request)
        assert reply is not None
        (handle,) = NUMBER.unpack_from(reply, len(reply) - OPEN_OUT.size)
        node = request.node if request.opcode == Opcode.OPEN else NUMBER.unpack_from(reply)[0]
        self._files.put(
            handle, node, OPEN_IN.unpack_from(request.data, BODY)[0], request.unique & REQUEST_MASK
        )
        return reply

    async def _release(self, handler: Handler, request: Request) -> Buffer | None:
        (handle,) = NUMBER.unpack_from(request.data, BODY)
        if handle not in self._files.slots:  # the last daemon released it, and died before it said so
            return b""
        try:
            return await self._review(handler, request)
        finally:
            self._files.discard(handle)

    async def _write(self, handler: Handler, request: Request) -> Buffer | None:
        reply = await handler(request)
        if request.node not in self._writing:
            self._note_writing(request.node)
        return reply

    async def _copy(self, handler: Handler, request: Request) -> Buffer | None:
        reply = await handler(request)
        self._note_writing(request.fields(COPY_TARGET)[0])
        return reply

    async def _review(self, handler: Handler, request: Request) -> Buffer | None:
        """For a request that may commit writes, report an error, or change locks."""
        ino = request.node
        try:
            reply = await handler(request)
        except BaseException:
            if ino in self._unsaved.slots:
                self._note_writing(ino)  # reviewed later: until the reply is sent, the error is not reported
            raise
        else:
            if ino in self._unsaved.slots:
                self._review_writes(ino)
            return reply
        finally:
            if ino in self._locks or request.opcode in (Opcode.SETLK, Opcode.SETLKW):
                self._review_locks(ino)

    def _note_writing(self, ino: int) -> None:
        self._unsaved.put(ino)
        if not self._writing:
            self._began_writing.fire()
        self._writing.add(ino)

    def _review_writes(self, ino: int) -> None:
        node, handlers = self._parts.nodes.by_ino.get(ino), self._strict
        inode = self._core.table.inodes.get(ino)
        if (inode and inode.file and inode.file.is_uncommitted) or (
            node and handlers and handlers.has_unsaved(node)
        ):
            self._note_writing(ino)
            return
        self._writing.discard(ino)
        if node and handlers and handlers.has_unreported_error(node):
            self._unsaved.put(ino)
        else:
            self._unsaved.discard(ino)

    def _review_locks(self, ino: int) -> None:
        records, before = self._ledger[Kind.LOCK], self._locks.pop(ino, {})
        now = {}
        for lock, handle in self._parts.locks.held_on(ino):
            words = lock_words(lock, handle)
            now[words] = before.pop(words, 0) or next(self._lock_keys)
            if now[words] not in records:
                records.put(now[words], *words)
        for key in before.values():
            records.discard(key)
        if now:
            self._locks[ino] = now

    def _count_lookups(self, ino: int, lookups: int) -> None:
        if lookups > 0:
            self._counts.put(ino, lookups)
        else:
            self._counts.discard(ino)

    def _before_change(self, ticket: int, subject: int) -> None:
        if unique := requests.current_unique():
            self._put_for_request(
                self._changes, unique, subject, ticket & WORD_MASK, self._core.session.client
            )

    def _unanswered_calls(self) -> list[int]:
        """The call ids of the changes whose requests are still in progress."""
        uniques = (request.unique & REQUEST_MASK for request in requests.in_progress())
        records = (self._changes.get(unique, 3) for unique in uniques if unique in self._changes)
        last_call = self._core.session.last_call  # a number in the stream is negated, and so above it
        return [ticket for _, ticket, client in records if client == self._client and ticket <= last_call]

    def _note_answered(self, sequence: int) -> None:
        """The server applies changes in order, so the last one tells whether any was lost."""
        self._sessions.put(self._core.session.client, sequence)

    def _before_append(self, offset: int) -> None:
        if unique := requests.current_unique():
            self._put_for_request(self._ledger[Kind.APPEND], unique, offset, 0)

    def _put_for_request(self, section: Section, unique: int, *values: int) -> None:
        section.put(unique & REQUEST_MASK, *values)
        if len(section.slots) > self._limits[section]:
            unanswered = {request.unique & REQUEST_MASK for request in requests.in_progress()}
            for old in list(section)[:-ANSWERED_KEPT]:
                if old not in unanswered:
                    section.discard(old)
            self._limits[section] = len(section) + ANSWERED_KEPT

    async def _follow_session(self) -> None:
        while True:
            await self._core.session.changed.wait()
            if self._core.session.client != self._client:
                self.review_all()

    def _note_session(self) -> None:
        """A new session means that the lease was lost. The descriptors that must hear of it come first."""
        old, self._client = self._client, self._core.session.client
        if old != self._client:
            for ino in self._open_inodes():
                self._review_writes(ino)
            for ino in list(self._locks):
                self._review_locks(ino)
            if self._client not in self._sessions:
                self._sessions.put(self._client, 0)
            self._ledger[Kind.FACT].put(Fact.LOCK_HOLDER, self._client)
            self._sessions.discard(old)

    def _open_inodes(self) -> set[int]:
        return {self._files.get(handle)[0] for handle in self._files} if self._strict else set()


def lock_words(lock: Lock, handle: int) -> LockWords:
    return lock.ino, lock.owner, *lock.span, handle, lock.pid << 8 | lock.kind << 1 | lock.whole_file


def lock_of(words: list[int]) -> tuple[Lock, int]:
    """The lock, and the handle through which it was taken."""
    ino, owner, start, end, handle, rest = words
    return Lock(ino, bool(rest & 1), owner, rest >> 8, LockKind(rest >> 1 & 3), (start, end)), handle
