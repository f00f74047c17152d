"""The caller's side of connections: calls that outlive a broken socket, up to a time limit."""

import errno
import itertools
import logging
import math
import re
from collections.abc import Callable, Sequence
from typing import Any, Generic, cast

import trio

from pfsfuse.config import Address, Config
from pfsfuse.errors import fail, first_cause
from pfsfuse.protocol.messages.base import Failure, Message, Ping, ReplyT, Request
from pfsfuse.rpc import handshake
from pfsfuse.rpc.connection import Connection
from pfsfuse.rpc.frames import NO_BULK, Buffer, Frame, MessageSet, ProtocolError
from pfsfuse.rpc.poller import REPLY_SPIN_S, poller

log = logging.getLogger(__name__)
WATCH_S = 0.25
SUSPECT_AFTER_S = 1.0
REDIAL_AFTER_S = 10.0
MAX_RETRY_S = 0.5
FAIL_FAST_S = 1.5  # after a call has timed out, later ones fail without waiting again
STEADY_AFTER_S = 1.0  # a connection that breaks sooner is no sign that the server is back


class Call(Generic[ReplyT]):
    """A request on its way. `on_done` runs as the reply is read, so in the order the server sent."""

    __slots__ = ("_event", "bulk", "done", "error", "id", "on_done", "reply", "request", "started_at")
    reply: ReplyT

    def __init__(
        self,
        call_id: int,
        request: Request[ReplyT],
        bulk: Sequence[Buffer],
        on_done: Callable[["Call[ReplyT]"], None] | None,
    ) -> None:
        self.id, self.request, self.on_done = call_id, request, on_done
        self.bulk: Sequence[Buffer] = bulk  # the request's, and once done the reply's
        self.done = False
        self.error: OSError | None = None
        self.started_at = trio.current_time()
        self._event: trio.Event | None = None

    async def wait(self) -> ReplyT:
        if not (self.done or poller().poll_until(lambda: self.done, REPLY_SPIN_S)):
            if self._event is None:
                self._event = trio.Event()
            await self._event.wait()
        if self.error:
            raise self.error
        return self.reply

    def finish(self, error: OSError | None, bulk: memoryview = NO_BULK) -> None:
        self.done, self.error, self.bulk = True, error, (bulk,)
        on_done, self.on_done = self.on_done, None
        if on_done:
            on_done(self)
        if self._event is not None:
            self._event.set()


class Channel:
    """Calls to one server. After a break it dials again and resends what is unanswered, in order.

    A call fails with EIO once the server has been silent for `timeout_s` of the call's life. A request
    may therefore arrive twice, and the server must make that harmless. The owner starts `run` in a task,
    and uses the channel from that trio thread only. It dials when the first call is submitted.
    """

    # Whether a call may take any time while the server answers pings, as one for a lock does.
    is_patient = True
    routine: tuple[type[Message], ...] = (Ping,)  # requests that no program waits for

    def __init__(
        self,
        config: Config,
        servers: Sequence[tuple[str, Address]],
        message_set: MessageSet,
        timeout_s: float,
    ) -> None:
        self.servers = servers  # alternatives, of which one is active
        self.name, self.address = servers[0]
        self.timeout_s = timeout_s
        self.unreachable: OSError | None = None  # why the server is thought to be away
        self.connection: Connection | None = None
        self.peer = handshake.ServerIdentity()  # of the server that the latest connection reached
        self.ready = False
        self.pending: dict[int, Call[Any]] = {}
        self.last_call = 0
        self._config, self._message_set = config, message_set
        self._heard_at = self._answered_at = trio.current_time()
        self._gave_up_at = -math.inf
        self._flapping_since = math.inf
        self._wanted = trio.Event()
        self._redial = trio.Event()
        self._watching = False
        self._ping: Call[Any] | None = None
        self._greetings: dict[int, Call[Any]] = {}
        self._scope = trio.CancelScope()

    @property
    def has_just_given_up(self) -> bool:
        """The kernel and read-ahead try again within one system call, which must not wait once more."""
        return self.unreachable is not None and trio.current_time() < self._gave_up_at + FAIL_FAST_S

    def note_giving_up(self) -> None:
        if not self.has_just_given_up:
            self._gave_up_at = trio.current_time()

    def submit(
        self,
        request: Request[ReplyT],
        bulk: Sequence[Buffer] = (),
        on_done: Callable[[Call[ReplyT]], None] | None = None,
    ) -> Call[ReplyT]:
        self.last_call += 1
        call = Call(self.last_call, request, bulk, on_done)
        self.pending[call.id] = call
        if self.ready and self.connection:
            self.connection.send(call.id, request, bulk)
        else:
            self._redial.set()
            if self.has_just_given_up:
                call.started_at -= self.timeout_s
        if not self._watching:
            self._wanted.set()
        return call

    async def call(self, request: Request[ReplyT], bulk: Sequence[Buffer] = ()) -> ReplyT:
        call = self.submit(request, bulk)
        try:
            return await call.wait()
        finally:
            self.abandon(call)

    def abandon(self, call: Call[Any]) -> None:
        """Forget a call: it is not sent again, and its reply is ignored."""
        self.pending.pop(call.id, None)

    def notify(self, message: Message) -> None:
        """Send a message that has no reply. It is lost if the connection is down or breaks."""
        if self.connection:
            self.connection.send(0, message)

    def probe(self) -> None:
        """Have the channel find out whether the server is back, though nothing else is asked of it."""
        if self._ping is None or self._ping.done:
            self._ping = self.submit(Ping())

    def close(self) -> None:
        self._scope.cancel()

    async def run(self) -> None:
        with self._scope:
            async with trio.open_nursery() as nursery:
                await self._wanted.wait()
                nursery.start_soon(self._watch)
                await self._stay_connected()
        self.fail_calls(list(self.pending.values()), f"the channel to {self.name} is closed")

    async def greet(self) -> None:
        """What a subclass says on each new connection, with `submit_greeting`, before calls resume."""

    def pushed(self, message: Message) -> None:
        raise ProtocolError(f"unexpected {type(message).__name__}")

    def submit_greeting(
        self, request: Request[ReplyT], on_done: Callable[[Call[ReplyT]], None] | None = None
    ) -> Call[ReplyT]:
        assert self.connection
        self.last_call += 1
        call = Call(self.last_call, request, (), on_done)
        self._greetings[call.id] = call
        self.connection.send(call.id, request)
        return call

    async def _stay_connected(self) -> None:
        delay_s = 0.0
        for turn in itertools.count():
            self.name, self.address = self.servers[turn % len(self.servers)]
            try:
                connection = await self._dial()
            except OSError as error:
                cause = first_cause(error.__cause__ or error)
                self._note_unreachable(cause if isinstance(cause, OSError) else error)
            else:
                if await self._use(connection):
                    delay_s = 0.0
            await trio.sleep(delay_s)
            delay_s = min(2 * delay_s + 0.01, MAX_RETRY_S)
            while not self.pending:
                self._redial = trio.Event()
                await self._redial.wait()

    async def _dial(self) -> Connection:
        """A frozen server's kernel still accepts, and must not keep us from the one that took over."""
        with trio.move_on_after(self._config.lease_s / 4 if len(self.servers) > 1 else math.inf):
            return await handshake.dial(self._config, self.name, self.address, self._message_set, self._meet)
        raise TimeoutError(errno.ETIMEDOUT, "no answer")

    def _meet(self, peer: handshake.ServerIdentity) -> None:
        is_metadata_server = not peer.store
        if is_metadata_server and self.peer.file_system not in (0, peer.file_system):
            # Its inode numbers and client ids would be taken for those that this client knows.
            raise handshake.Refused("it now serves another file system; mount or connect again")
        self.peer = peer

    async def _use(self, connection: Connection) -> bool:
        """Carry calls until the connection breaks. Returns whether it was of use for a while."""
        self.connection, opened_at = connection, trio.current_time()
        try:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._resume, connection)
                await connection.run(self._handle)
                nursery.cancel_scope.cancel()
        except* ProtocolError as errors:
            log.error("%s broke the protocol: %s", self.name, errors.exceptions[0])
        finally:
            was_ready, self.ready, self.connection = self.ready, False, None
            self._greetings.clear()
            self.disconnected()
        is_steady = was_ready and trio.current_time() - opened_at > STEADY_AFTER_S
        self._flapping_since = math.inf if is_steady else min(self._flapping_since, opened_at)
        if self._flapping_since < opened_at - self.timeout_s:  # perhaps it is a call that breaks it
            self._flapping_since = math.inf
            overdue = [call for call in self.pending.values() if call.started_at < opened_at - self.timeout_s]
            self.fail_calls(overdue, f"the connection to {self.name} keeps breaking")
        return is_steady

    async def _resume(self, connection: Connection) -> None:
        try:
            await self.greet()
        except OSError as error:
            self._note_unreachable(error)
            connection.close()
            return
        self.ready = True
        self._heard_at = trio.current_time()
        self._note_reachable()
        for call in self.pending.values():
            connection.send(call.id, call.request, call.bulk)

    def _handle(self, frame: Frame) -> None:
        if self.unreachable and self.ready:
            self._note_reachable()
        if not frame.call:
            self.pushed(frame.message)
            return
        call = self.pending.pop(frame.call, None) or self._greetings.pop(frame.call, None)
        if call is None:
            return
        if not self.is_patient and call is not self._ping:
            self._answered_at = trio.current_time()
        if isinstance(frame.message, Failure):
            call.finish(fail(frame.message.errno, frame.message.detail))
        else:
            call.reply = cast(Any, frame.message)
            call.finish(None, frame.bulk)

    async def _watch(self) -> None:
        """Sleeps for good while nothing is pending, so an idle channel costs nothing."""
        while True:
            await self._wanted.wait()
            self._watching = True
            while True:
                asleep_at = trio.current_time()
                await trio.sleep(WATCH_S)
                if not self.pending:
                    break
                if trio.current_time() - asleep_at > SUSPECT_AFTER_S:
                    # It was this process that stood still.
                    self._heard_at = self._answered_at = trio.current_time()
                self._judge_silence()
            self._watching, self._wanted = False, trio.Event()

    def _judge_silence(self) -> None:
        now = trio.current_time()
        if self.connection and self.ready:
            self._heard_at = max(self._heard_at, self.connection.heard_at)
        silent_s = now - max(self._heard_at, next(iter(self.pending.values())).started_at)
        if silent_s > WATCH_S:
            self.probe()
        if silent_s > SUSPECT_AFTER_S and not self.unreachable:
            self._note_unreachable(TimeoutError(errno.ETIMEDOUT, "no answer"))
        if self.connection and min(silent_s, now - self.connection.heard_at) > self._redial_after_s():
            self.connection.close()
        since = now - self.timeout_s
        if (self._heard_at if self.is_patient else self._answered_at) < since:
            self._give_up([call for call in self.pending.values() if call.started_at < since])

    def _give_up(self, overdue: list[Call[Any]]) -> None:
        if overdue:
            if not all(isinstance(call.request, self.routine) for call in overdue):
                self.note_giving_up()
            if self.connection and self.ready:
                self.connection.close()  # drops the buffers of what was never sent
            self.fail_calls(overdue, self.describe_unreachable())

    def _redial_after_s(self) -> float:
        return min(REDIAL_AFTER_S, self._config.lease_s / 2)

    def describe_unreachable(self) -> str:
        cause = (self.unreachable.strerror or self.unreachable) if self.unreachable else "no answer"
        cause = re.sub(r"^Error connecting to \(.*\): ", "", str(cause))  # trio repeats the address
        return f"cannot reach {self.name} at {self.address}: {cause}"

    def fail_calls(self, calls: list[Call[Any]], detail: str) -> None:
        for call in calls:
            if self.pending.pop(call.id, None):
                call.finish(fail(errno.EIO, detail))

    def _note_unreachable(self, error: OSError) -> None:
        before, self.unreachable = self.unreachable, error
        if before is None or (isinstance(error, handshake.Refused) and str(error) != str(before)):
            log.info("%s", self.describe_unreachable())
        if before is None:
            self.became_unreachable()

    def _note_reachable(self) -> None:
        if self.unreachable:
            self.unreachable = None
            log.info("%s answers again", self.name)

    def became_unreachable(self) -> None:
        """Called when the server is first thought to be away."""

    def disconnected(self) -> None:
        """Called when a connection has ended."""
