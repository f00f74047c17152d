"""Frames over one non-blocking socket.

Sending tries the socket at once and never waits; received frames are handled inline, in order. Both
save a trip through the scheduler, which costs more than most requests do.
"""

import contextlib
import socket
import ssl
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from itertools import islice

import trio
from trio.lowlevel import wait_readable, wait_writable

from pfsfuse.protocol.frames import Buffer, Frame, FrameReader, encode
from pfsfuse.protocol.message import Message

MOST_BUFFERS = 512  # in one sendmsg; the kernel takes 1024
PAUSE_ABOVE_BYTES = 8 << 20
STALLED_FRAME_S = 30.0
READS_BETWEEN_YIELDS = 8
WOULD_BLOCK = (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError)


class Connection:
    def __init__(self, sock: socket.socket, reader: FrameReader) -> None:
        self.reader = reader
        self.closed = False
        self.heard_at = trio.current_time()
        self._socket = sock
        self._encrypted = isinstance(sock, ssl.SSLSocket)
        self._unsent: deque[Buffer] = deque()
        self._unsent_bytes = 0
        self._backlog = trio.Event()
        self._drained = trio.Event()
        self._resumed: trio.Event | None = None
        self._frames: Iterator[Frame] = iter(())
        self._scope = trio.CancelScope()

    def fileno(self) -> int:
        return self._socket.fileno()

    def send(self, call: int, message: Message, bulk: Sequence[Buffer] = ()) -> None:
        """Send, or queue. The buffers must not change afterwards. On a closed connection, do nothing."""
        if self.closed:
            return
        buffers = encode(call, message, bulk)
        was_idle = not self._unsent
        self._unsent.extend(buffers)
        self._unsent_bytes += sum(map(len, buffers))
        if was_idle:
            self._push()
            if self._unsent:
                self._backlog.set()

    async def receive(self) -> Frame:
        """One frame; for the handshake, before `run`."""
        while (frame := next(self._frames, None)) is None:
            if self._pull() is None:
                await wait_readable(self._socket)
        return frame

    async def run(self, handle: Callable[[Frame], None], *, throttle: bool = False) -> None:
        """Handle frames until either side closes. With `throttle`, stop while the peer does not read."""
        try:
            with self._scope:
                async with trio.open_nursery() as nursery:
                    nursery.start_soon(self._send_backlog)
                    await self._receive_all(handle, throttle)
        except* (ConnectionError, TimeoutError, ssl.SSLError):
            pass
        finally:
            self.close()
            self.release()

    def pause(self) -> None:
        """Handle no more frames until `resume`: the handler has as many waiting as it will hold."""
        if self._resumed is None:
            self._resumed = trio.Event()

    def resume(self) -> None:
        if self._resumed is not None:
            self._resumed.set()
            self._resumed = None

    async def drain(self) -> None:
        """Wait while the peer is far behind with reading what was sent. Only beside `run`."""
        while self._unsent_bytes > PAUSE_ABOVE_BYTES:
            await self._drained.wait()

    def close(self) -> None:
        self.closed = True
        self._unsent.clear()
        self._scope.cancel()

    def release(self) -> None:
        """Free the socket. `run` does this itself."""
        with contextlib.suppress(OSError):
            self._socket.close()

    async def _receive_all(self, handle: Callable[[Frame], None], throttle: bool) -> None:
        reads, exhausted = 0, False
        while True:
            for frame in self._frames:
                if self.closed:
                    break
                handle(frame)
                if throttle and self._unsent_bytes > PAUSE_ABOVE_BYTES:
                    await self.drain()
                while self._resumed is not None:
                    await self._resumed.wait()
            reads += 1
            patient = True
            if exhausted:
                reads = 0
                patient = await self._await_bytes()
            elif reads >= READS_BETWEEN_YIELDS or self.closed:
                reads = 0
                await trio.lowlevel.checkpoint()
            more = self._pull()  # even when patience ran out: it may be this process that stood still
            if more is None and not patient:
                raise ConnectionAbortedError("the peer stopped in the middle of a frame")
            exhausted = not more

    async def _await_bytes(self) -> bool:
        if not self.reader.mid_frame:
            await wait_readable(self._socket)
            return True
        with trio.move_on_after(STALLED_FRAME_S) as wait:
            await wait_readable(self._socket)
        return not wait.cancelled_caught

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

    async def _send_backlog(self) -> None:
        while True:
            await self._backlog.wait()
            while self._unsent:
                await wait_writable(self._socket)
                self._push()
                self._drained.set()
                self._drained = trio.Event()
            self._backlog = trio.Event()

    def _push(self) -> None:
        unsent = self._unsent
        while unsent:
            try:
                if self._encrypted:
                    sent = self._socket.send(unsent[0]) if len(unsent[0]) else 0
                else:
                    sent = self._socket.sendmsg(islice(unsent, MOST_BUFFERS), (), socket.MSG_NOSIGNAL)
            except WOULD_BLOCK:
                return
            except OSError:
                self.close()
                return
            self._unsent_bytes -= sent
            while unsent and sent >= len(unsent[0]):
                sent -= len(unsent.popleft())
            if sent:
                unsent[0] = memoryview(unsent[0])[sent:]
                if not self._encrypted:
                    return
