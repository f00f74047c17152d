"""Frames over one non-blocking socket.

Sending tries the socket at once and never waits; received frames are handled inline, in order. Both
save a trip through the scheduler, which costs more than most requests do.
"""

import contextlib
import socket
import ssl
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from itertools import islice, takewhile
from select import EPOLLERR, EPOLLHUP, EPOLLIN, EPOLLOUT

import trio

from pfsfuse.protocol.messages.base import Message
from pfsfuse.rpc.file_span import FileSpan
from pfsfuse.rpc.frames import Buffer, Frame, FrameReader, encode
from pfsfuse.rpc.poller import poller

MAX_BUFFERS = 512  # in one sendmsg; the kernel takes 1024
PAUSE_ABOVE_BYTES = 8 << 20
STALLED_FRAME_S = 30.0
READS_IN_A_TURN = 4
WOULD_BLOCK = (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError)


class Connection:
    """One TCP or TLS socket that carries frames both ways. `run` serves it until either side closes."""

    def __init__(self, sock: socket.socket, reader: FrameReader) -> None:
        self.reader = reader
        self.closed = False
        self.heard_at = trio.current_time()
        self._socket = sock
        self._encrypted = isinstance(sock, ssl.SSLSocket)
        self.takes_file_spans = not self._encrypted
        self._flags: int = socket.MSG_NOSIGNAL
        self._poller = poller()
        self._events: int | None = None  # those watched; None outside `run`
        self._unsent: deque[Buffer | FileSpan] = deque()
        self._unsent_bytes = 0
        self._frames: Iterator[Frame] = iter(())
        self._handle: Callable[[Frame], None] = lambda frame: None
        self._throttle = self._paused = False
        self._failure: Exception | None = None
        self._drained = trio.lowlevel.ParkingLot()
        self._attention = trio.Event()  # wakes `run`: to end, or for frames that the socket will not announce

    @property
    def is_backed_up(self) -> bool:
        """Whether something that was sent is still queued here, and not yet in the socket."""
        return bool(self._unsent)

    def send(self, call: int, message: Message, bulk: Sequence[Buffer | FileSpan] = ()) -> None:
        """Send, or queue. The buffers must not change afterwards. On a closed connection, do nothing."""
        if self.closed:
            return
        buffers = encode(call, message, bulk)
        was_idle = not self._unsent
        if was_idle and not (bulk or self._encrypted) and isinstance(frame := buffers[0], bytes):
            try:
                sent = self._socket.send(frame, self._flags)
            except OSError:
                sent = 0  # `_push` meets the error again
            if sent == len(frame):
                return
            buffers[0] = frame[sent:]
        self._unsent.extend(buffers)
        self._unsent_bytes += sum(map(len, buffers))
        if was_idle:
            self._push()
        if self._unsent:
            self._rewatch()

    def send_with_next(self, message: Message) -> None:
        """Put a message in the socket, to leave with the next one or at `push`.

        The kernel sends it after about 200 ms, even if this process has stopped by then. Sharing a
        packet spares the peer a wake-up.
        """
        self._flags = socket.MSG_NOSIGNAL | socket.MSG_MORE
        self.send(0, message)
        self._flags = socket.MSG_NOSIGNAL

    def push(self) -> None:
        with contextlib.suppress(OSError):  # reading finds out that it is broken
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    async def receive(self) -> Frame:
        """One frame; for the handshake, before `run`."""
        while (frame := next(self._frames, None)) is None:
            if self._pull() is None:
                await trio.lowlevel.wait_readable(self._socket)
        return frame

    async def run(self, handle: Callable[[Frame], None], *, throttle: bool = False) -> None:
        """Handle frames until either side closes. With `throttle`, stop while the peer does not read."""
        self._handle, self._throttle, self._events = handle, throttle, -1
        try:
            while not self.closed:
                self._attention = trio.Event()
                self._on_ready(EPOLLIN)  # before judging: it may be this process that stood still
                silent_s = trio.current_time() - self.heard_at
                if self.reader.mid_frame and self._is_reading() and silent_s > STALLED_FRAME_S:
                    break
                with trio.move_on_after(STALLED_FRAME_S / 2):
                    await self._attention.wait()
        finally:
            self.close()
            self.release()
        if self._failure and not isinstance(self._failure, ConnectionError | TimeoutError | ssl.SSLError):
            raise self._failure

    def fileno(self) -> int:
        return self._socket.fileno()

    def pause(self) -> None:
        """Handle no more frames until `resume`: the handler has as many waiting as it will hold."""
        self._paused = True
        self._rewatch()

    def resume(self) -> None:
        if self._paused:
            self._paused = False
            self._attention.set()

    async def drain(self) -> None:
        """Wait while the peer is far behind with reading what was sent. Only beside `run`."""
        while self._unsent_bytes > PAUSE_ABOVE_BYTES:
            await self._drained.park()

    def close(self) -> None:
        self.closed = True
        self._unsent.clear()
        self._unsent_bytes = 0
        if self._events is not None:
            self._events = None
            self._poller.unwatch(self._socket.fileno())
        self._drained.unpark_all()
        self._attention.set()

    def release(self) -> None:
        """Free the socket. `run` does this itself."""
        with contextlib.suppress(OSError):
            self._socket.close()

    def _is_reading(self) -> bool:
        return not (
            self.closed or self._paused or (self._throttle and self._unsent_bytes > PAUSE_ABOVE_BYTES)
        )

    def _rewatch(self) -> None:
        events = EPOLLIN * self._is_reading() | EPOLLOUT * bool(self._unsent)
        if self._events is not None and events != self._events:
            self._events = events
            self._poller.watch(self._socket.fileno(), events, self._on_ready)

    def _on_ready(self, events: int) -> None:
        try:
            if events & EPOLLOUT:
                was_crowded = self._unsent_bytes > PAUSE_ABOVE_BYTES
                self._push()
                if was_crowded and self._unsent_bytes <= PAUSE_ABOVE_BYTES:
                    self._drained.unpark_all()
                    self._attention.set()
            if events != EPOLLOUT and self._is_reading():
                self._receive_some()
            elif events & (EPOLLERR | EPOLLHUP):
                self.close()
            self._rewatch()
        except Exception as error:
            self._failure = error
            self.close()

    def _receive_some(self) -> None:
        more: bool | None = True
        for turns_left in range(READS_IN_A_TURN, -1, -1):
            for frame in self._frames:
                self._handle(frame)
                if not self._is_reading():
                    return
            if not more:
                return
            if turns_left:
                more = self._pull()
        if self._encrypted:
            self._attention.set()  # TLS may hold bytes that it has taken from the socket

    def _pull(self) -> bool | None:
        """Read once. None if nothing came; otherwise whether more may be waiting."""
        space = self.reader.space()
        try:
            count = self._socket.recv_into(space)
        except WOULD_BLOCK:
            return None
        except OSError as error:
            raise ConnectionResetError(error.errno, error.strerror) from None
        if not count:
            raise ConnectionResetError("the peer closed the connection")
        self.heard_at = trio.current_time()
        self._frames = self.reader.received(count)
        return self._encrypted or count == len(space)

    def _push(self) -> None:
        unsent = self._unsent
        while unsent:
            try:
                if isinstance(head := unsent[0], FileSpan):
                    sent = head.send_to(self._socket)
                elif self._encrypted:
                    sent = self._socket.send(head) if len(head) else 0
                else:
                    buffers = takewhile(_is_buffer, islice(unsent, MAX_BUFFERS))
                    sent = self._socket.sendmsg(buffers, (), socket.MSG_NOSIGNAL)  # type: ignore[arg-type]
            except WOULD_BLOCK:
                return
            except OSError:
                # The peer is gone, but what it sent before is still to be read. Reading ends the connection.
                unsent.clear()
                self._unsent_bytes = 0
                if not self._is_reading():
                    self.close()
                return
            self._unsent_bytes -= sent
            if not self._unsent_bytes:
                unsent.clear()
                return
            while unsent and sent >= len(unsent[0]):
                sent -= len(unsent.popleft())
            if sent:
                head = unsent[0]
                unsent[0] = head.skip(sent) if isinstance(head, FileSpan) else memoryview(head)[sent:]
                if not self._encrypted:
                    return


def _is_buffer(part: Buffer | FileSpan) -> bool:
    return type(part) is not FileSpan
