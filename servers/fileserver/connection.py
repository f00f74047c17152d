"""One connection's requests: answered inline where possible, and always taking effect in order."""

from collections import deque
from functools import partial

import trio

from pfsfuse.protocol.messages.base import Done, Ping
from pfsfuse.protocol.messages.data import Describe, Read
from pfsfuse.rpc.connection import Connection
from pfsfuse.rpc.frames import Frame
from pfsfuse.servers.fileserver.handlers import Handlers, Later, Reply, failure
from pfsfuse.servers.fileserver.journal.checkpointer import Checkpointer
from pfsfuse.servers.fileserver.store.store import NOT_YET
from pfsfuse.servers.fileserver.store.would_block import Wait

MAX_UNANSWERED = 1024
MAX_QUEUED_BYTES = 32 << 20
OUT_OF_TURN = (Ping, Describe)


class Session:
    """Serves one connection, from a client, the metadata server or another file server.

    Requests take effect in the order in which they came. Most are answered as they are read. When one has
    to wait, those behind it queue, and the connection stops reading once that queue reaches its bounds.
    The slow end of a `Sync` or `Pull` runs beside later requests.
    """

    def __init__(self, handlers: Handlers, checkpointer: Checkpointer, connection: Connection) -> None:
        self._handlers, self._checkpointer, self._connection = handlers, checkpointer, connection
        self._queue: deque[Frame] = deque()  # its head is waiting, and the rest for their turn
        self._queued_bytes = 0
        self._finishing = 0

    async def run(self) -> None:
        """What is unanswered when the connection ends is dropped; the caller sends it again."""
        async with trio.open_nursery() as self._nursery:
            await self._connection.run(self._receive, throttle=True)
            self._nursery.cancel_scope.cancel()

    def _receive(self, frame: Frame) -> None:
        self._handlers.admit(frame)
        if type(frame.message) is Read and not self._connection.takes_file_spans:
            frame.message.direct = False
        if self._queue and not isinstance(frame.message, OUT_OF_TURN):
            self._enqueue(frame)
            self._handlers.foresee(frame.message)
            return
        try:
            outcome = self._handlers.handle(frame, NOT_YET)
        except Wait as wait:
            self._begin_queue(frame, wait)
            return
        except Exception as error:
            outcome = failure(frame.message, error), ()
        if not isinstance(outcome, Later):
            self._connection.send(frame.call, *outcome)
        elif outcome.in_order:
            self._begin_queue(frame, None)
        else:
            self._conclude(frame, outcome)

    def _conclude(self, frame: Frame, outcome: Reply | Later) -> None:
        if isinstance(outcome, Later):
            self._finishing += 1
            self._nursery.start_soon(self._finish_aside, frame, outcome)
            self._regulate()
        else:
            self._connection.send(frame.call, *outcome)

    async def _finish_aside(self, frame: Frame, later: Later) -> None:
        self._connection.send(frame.call, *await _finish(frame, later))
        self._finishing -= 1
        self._regulate()

    def _begin_queue(self, frame: Frame, wait: Wait | None) -> None:
        self._enqueue(frame)
        self._nursery.start_soon(self._work_off_queue, wait)

    def _enqueue(self, frame: Frame) -> None:
        self._queue.append(frame)
        self._queued_bytes += _weight(frame)
        self._regulate()

    async def _work_off_queue(self, wait: Wait | None) -> None:
        while True:
            frame = self._queue[0]
            try:
                outcome = await self._checkpointer.retry_until_done(
                    partial(self._handlers.handle, frame), wait
                )
            except Exception as error:
                outcome = failure(frame.message, error), ()
            if isinstance(outcome, Later) and outcome.in_order:
                outcome = await _finish(frame, outcome)
            self._conclude(frame, outcome)
            if len(self._queue) > 1:
                await self._connection.drain()
                await trio.lowlevel.checkpoint()
            self._queued_bytes -= _weight(self._queue.popleft())
            self._regulate()
            if not self._queue:
                return
            wait = None

    def _regulate(self) -> None:
        if len(self._queue) + self._finishing >= MAX_UNANSWERED or self._queued_bytes >= MAX_QUEUED_BYTES:
            self._connection.pause()
        else:
            self._connection.resume()


def _weight(frame: Frame) -> int:
    """A frame's bulk keeps the whole of the buffer that it arrived in."""
    return memoryview(frame.bulk.obj).nbytes


async def _finish(frame: Frame, later: Later) -> Reply:
    try:
        return await later.finish() or Done(), ()
    except Exception as error:
        return failure(frame.message, error), ()
