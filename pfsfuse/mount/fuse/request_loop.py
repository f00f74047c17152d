"""Reads the kernel's requests, runs their handlers and writes the replies."""

import contextlib
import errno
import logging
import os
from collections.abc import Callable, Mapping
from select import EPOLLIN
from time import monotonic

import trio

from pfsfuse.errors import fail
from pfsfuse.mount.fuse import device, request_log, requests
from pfsfuse.mount.fuse.device import TOP_NODE
from pfsfuse.mount.fuse.receipts import receipts
from pfsfuse.mount.fuse.requests import Handler, Request, is_dying
from pfsfuse.mount.fuse.structs import IN_HEADER, NUMBER, OUT_HEADER, PAGE, Opcode
from pfsfuse.rpc.frames import Buffer
from pfsfuse.rpc.poller import REQUEST_SPIN_S, poller

log = logging.getLogger(__name__)
MAX_REQUEST_BYTES = device.MAX_WRITE_BYTES + PAGE
IDLE_WORKERS = 4
MAX_WORKERS = 16_384  # above what the kernel sends at once, so the request that frees the others is read
RECHECK_S = 0.1
# What `allow_root` lets any user do, since it is done through a descriptor that was passed to them.
ON_OPEN_FILES = (
    *(Opcode.READ, Opcode.WRITE, Opcode.FSYNC, Opcode.FLUSH, Opcode.RELEASE),
    *(Opcode.READDIRPLUS, Opcode.FSYNCDIR, Opcode.RELEASEDIR),
)


def handlers_of(source: object) -> dict[int, Handler]:
    """The methods that are named after an opcode, such as `lookup` and `batch_forget`."""
    found = {opcode.value: getattr(source, opcode.name.lower(), None) for opcode in Opcode}
    return {opcode: method for opcode, method in found.items() if method}


class RequestLoop:
    """Serves the device until the file system is unmounted. Every request gets an answer, whatever happens.

    Starting a task, or giving trio's scheduler a turn, costs more than most requests do. So one worker task
    reads a request, awaits its handler, replies, and polls for the next. Only while a handler is suspended
    does another worker take over the device. For the same reason a worker's requests share one cancel scope,
    until a signal cancels one of them.
    """

    def __init__(
        self, handlers: Mapping[int, Handler], is_stalled: Callable[[], bool], *, allow_root: bool = False
    ) -> None:
        """While `is_stalled`, a signal ends any call with EINTR. Programs do not expect that of a disk, so at
        other times it only ends waits for a lock or an event, and the calls of a process that is dying."""
        self._handlers = {**handlers, Opcode.INIT.value: _init, Opcode.INTERRUPT.value: self._interrupt}
        if allow_root:  # the kernel knows only `allow_other`
            for opcode in self._handlers.keys() - ON_OPEN_FILES:
                self._handlers[opcode] = _for_owner_and_root(self._handlers[opcode])
        self._is_stalled = is_stalled
        self._poller = poller()
        self._workers = 0
        self._idle = trio.lowlevel.ParkingLot()
        self._is_attended = False  # a worker is about to read the device
        self._is_ready = self._is_paused = False
        self._has_ended = trio.Event()

    async def run(self) -> None:
        async with trio.open_nursery() as self._nursery:
            self.resume()
            self._poller.allow_blocking()
            try:
                await self._has_ended.wait()
            finally:
                self.pause()

    def pause(self) -> None:
        """Stop reading the device. The handlers in progress go on, and reply."""
        self._is_paused = True
        self._poller.unwatch(device.state.device)

    def resume(self) -> None:
        self._is_paused = False
        self._poller.watch(device.state.device, EPOLLIN, self._on_ready)

    async def _work(self) -> None:
        is_woken = True
        try:
            with requests.worker_request() as request:
                while is_woken or request.is_interrupted:
                    request.is_interrupted = False
                    with trio.CancelScope() as request.scope:
                        await self._serve(request, is_woken)
                    if request.unique:
                        _reply(request, errno.EINTR, b"")
                    is_woken = False
        finally:
            self._workers -= 1

    async def _serve(self, request: Request, is_woken: bool) -> None:
        """Returns when this worker is needed no more, or its scope was cancelled."""
        state, handlers, awaited = device.state, self._handlers, receipts.awaited
        descriptor, counts, unpack_header = state.device, state.counts, IN_HEADER.unpack_from
        poll_until, has_request = self._poller.poll_until, self._has_request
        while not request.is_interrupted:
            if not is_woken:
                polls = not self._is_attended
                if polls:
                    self._is_attended, self._is_ready = True, False
                if not ((polls and poll_until(has_request, REQUEST_SPIN_S, 0)) or await self._wait(polls)):
                    return
            self._is_attended = is_woken = False
            if self._is_paused:
                return None
            try:
                request.data = data = os.read(descriptor, MAX_REQUEST_BYTES)
            except (BlockingIOError, FileNotFoundError):  # the caller withdrew it
                continue
            except OSError as error:
                if error.errno not in (errno.ENODEV, errno.ECONNABORTED):
                    raise
                return self._end()
            opcode, request.unique, node, request.uid, request.gid, pid = unpack_header(data)
            request.opcode, request.node, request.pid = opcode, state.top if node == TOP_NODE else node, pid
            counts[opcode] += 1
            awaited.pop(pid, None)
            started_at = state.logs_requests and monotonic()
            try:
                code, body = 0, await handlers.get(opcode, _unsupported)(request)
            except Exception as error:
                code, body = _errno_of(error), b""
            if body is not None:
                _reply(request, code, body)
            request.unique = 0
            if started_at:
                request_log.write(request, code, monotonic() - started_at)
            request.data = data = b""
            body = None
        return None

    async def _wait(self, polls: bool) -> bool:
        """Returns False if the worker should end."""
        if polls:
            if await self._poller.busy_poll(self._has_request, REQUEST_SPIN_S):
                return True
            self._is_attended = False
        if self._has_ended.is_set() or len(self._idle) >= IDLE_WORKERS:
            return False
        await self._idle.park()
        return True

    def _has_request(self) -> bool:
        return self._is_ready

    def _on_ready(self, events: int) -> None:
        self._is_ready = True
        if events != EPOLLIN:
            self._end()
        elif not self._is_attended:
            if self._idle.unpark():
                self._is_attended = True
            elif self._workers < MAX_WORKERS:
                self._workers += 1
                self._is_attended = True
                self._nursery.start_soon(self._work)

    def _end(self) -> None:
        self._has_ended.set()
        self.pause()
        self._idle.unpark_all()

    async def _interrupt(self, request: Request) -> None:
        """Even when a server is away the call gets a moment, since it may not need that one."""
        (unique,), request.unique = request.fields(NUMBER), 0  # an INTERRUPT gets no reply of its own
        for target in [other for other in requests.in_progress() if other.unique == unique]:
            while target.unique == unique and not is_dying(target.pid):
                await trio.sleep(RECHECK_S)
                if target.unique != unique or target.waits_for_others or self._is_stalled():
                    break
            if target.unique == unique:
                target.interrupt()


def _reply(request: Request, code: int, body: Buffer) -> None:
    unique, request.unique = request.unique, 0
    try:
        os.writev(device.state.device, (OUT_HEADER.pack(OUT_HEADER.size + len(body), -code, unique), body))
    except OSError as error:
        if error.errno not in (errno.ENOENT, errno.ENODEV):  # these mean that an unmount overtook it
            log.error("the kernel refused the reply to opcode %d: %s", request.opcode, error.strerror)
            with contextlib.suppress(OSError):
                os.write(device.state.device, OUT_HEADER.pack(OUT_HEADER.size, -errno.EIO, unique))


async def _init(request: Request) -> bytes:
    return device.negotiate(request.data)


async def _unsupported(request: Request) -> bytes:
    raise fail(errno.ENOSYS)


def _for_owner_and_root(handler: Handler) -> Handler:
    allowed = 0, os.getuid()

    async def checked(request: Request) -> Buffer | None:
        if request.uid not in allowed:
            raise fail(errno.EACCES)
        return await handler(request)

    return checked


def _errno_of(error: Exception) -> int:
    if isinstance(error, OSError) and error.errno:
        return error.errno
    log.error("a request failed", exc_info=error)
    return errno.EIO
