"""Runs requests. A handler is a plain function that answers at once or raises `Blocked`.

A blocked request is run again from the start when what it waits for has happened, so no handler acts
on something that it checked before a wait.
"""

import errno
import itertools
import logging
from collections import Counter
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import trio

from pfsfuse.errors import fail
from pfsfuse.protocol.messages.base import Done, Failure, Message, Ping, Request
from pfsfuse.protocol.messages.delegation import Decided, RevokeMany
from pfsfuse.protocol.messages.metadata import Forget, Revoke
from pfsfuse.rpc.connection import Connection
from pfsfuse.rpc.frames import Frame, ProtocolError
from pfsfuse.servers.metadata.db.store import Store
from pfsfuse.servers.metadata.tokens.manager import SERVER, Ticket, TokenManager

log = logging.getLogger(__name__)
MAX_WAITING_CALLS = 8192
MessageT = TypeVar("MessageT", bound=Message)


class Blocked(Exception):
    """Whoever raises this has arranged for the job to become runnable."""


@dataclass(slots=True, eq=False)
class Peer:
    connection: Connection
    client: int = SERVER  # until it has joined
    joined_at_call: int = 0  # an earlier call is being sent again
    has_left: bool = False
    waiting: dict[int, "Job"] = field(default_factory=dict)


@dataclass(slots=True, eq=False, kw_only=True)
class Job(Ticket):
    handler: Callable[["Job", Any], Message | None]
    request: Any
    peer: Peer | None = None
    call: int = 0
    notes: Any = None  # what the handler keeps between attempts
    is_guarded: bool = True  # it waits for the exclusive holder of any inode that it reads
    over: bool = False
    on_done: Callable[[Message | None], None] | None = None


@dataclass(slots=True)
class Route:
    handler: Callable[[Job, Any], Any]
    needs_session: bool = True
    during_grace: bool = False
    waits: bool = False  # the handler is a coroutine function


class Dispatcher:
    """Routes each message to its handler, keeps the jobs that are blocked, and sends replies and revocations.

    Everything runs in one thread and no handler awaits, so each sees and leaves a consistent state. After a
    start there is a grace period, in which clients reclaim their tokens and most requests are put off.
    """

    def __init__(self, store: Store, tokens: TokenManager, nursery: trio.Nursery) -> None:
        self.peers: dict[int, Peer] = {}  # by client: those that have joined and reclaimed
        self.counters: Counter[str] = Counter()
        self.in_grace = False
        self.guarded_job: Job | None = None  # the one whose handler is running
        self.on_decided: Callable[[Peer, Decided], None] = lambda peer, decided: None
        self.commit_decided: Callable[[], None] = lambda: None
        self._store, self._tokens, self._nursery = store, tokens, nursery
        self._routes: dict[type[Message], Route] = {}
        self._order = itertools.count(1)
        self._after_grace: list[Job] = []
        self.route(Ping, lambda job, ping: Done(), needs_session=False, during_grace=True)

    def route(
        self,
        kind: type[MessageT],
        handler: Callable[[Job, MessageT], Message | None],
        *,
        needs_session: bool = True,
        during_grace: bool = False,
    ) -> None:
        self._routes[kind] = Route(handler, needs_session, during_grace)

    def route_task(
        self,
        kind: type[MessageT],
        handler: Callable[[Job, MessageT], Awaitable[Message]],
        *,
        needs_session: bool = True,
    ) -> None:
        """For a request that waits on a disk or a file server. Its reply must carry no tokens."""
        self._routes[kind] = Route(handler, needs_session, during_grace=True, waits=True)

    async def attend(self, connection: Connection) -> None:
        peer = Peer(connection)
        try:
            await connection.run(lambda frame: self._receive(peer, frame), throttle=True)
        finally:
            self.disconnect(peer)

    def disconnect(self, peer: Peer) -> None:
        self.commit_decided()
        peer.connection.close()
        if self.peers.get(peer.client) is peer:
            del self.peers[peer.client]
        for job in list(peer.waiting.values()):
            self.finish(job, None)
        self.pump()

    def start(self, handler: Callable[[Job, Any], Message | None], request: object, *, first: bool) -> Job:
        """Queue work of the server's own, `first` ahead of every client's. The caller then pumps."""
        order = next(self._order) - (1 << 62) * first
        job = Job(order, SERVER, handler=handler, request=request)
        if self.in_grace:
            self._after_grace.append(job)
        else:
            self.retry(job)
        return job

    def retry(self, job: Job) -> None:
        self._tokens.runnable[job] = None

    def end_grace(self) -> None:
        self.in_grace = False
        for job in sorted(self._after_grace, key=lambda job: job.order):
            self.retry(job)
        self._after_grace.clear()

    def push(self, client: int, message: Message) -> None:
        """A client that is not connected is asked again once it has reclaimed."""
        if peer := self.peers.get(client):
            self._store.sync_if_needed()
            peer.connection.send(0, message)

    def pump(self) -> None:
        """Send the revocations that are due and run the jobs that can go on, until there are none."""
        tokens = self._tokens
        while tokens.revocations or tokens.runnable:
            revocations, tokens.revocations = tokens.revocations, []
            self._push_revocations(revocations)
            runnable = sorted(tokens.runnable, key=lambda ticket: ticket.order)
            tokens.runnable.clear()
            for job in runnable:
                assert isinstance(job, Job)
                if not job.over:
                    self._attempt(job)

    def finish(self, job: Job, reply: Message | None) -> None:
        job.over = True
        self._tokens.withdraw(job)
        if job.peer and job.call:
            job.peer.waiting.pop(job.call, None)
            if reply:
                self._store.sync_if_needed()
                job.peer.connection.send(job.call, reply)
        if job.on_done:
            job.on_done(reply)

    def _push_revocations(self, revocations: list[tuple[int, Revoke]]) -> None:
        """Those that take no blocks share a message."""
        by_client: dict[int, list[Revoke]] = {}
        for client, revoke in revocations:
            if revoke.take:
                self.counters["revocations"] += 1
                self.push(client, revoke)
            else:
                by_client.setdefault(client, []).append(revoke)
        for client, batch in by_client.items():
            self.counters["revocations"] += 1
            self.push(client, RevokeMany(batch))

    def _receive(self, peer: Peer, frame: Frame) -> None:
        call, message = frame.call, frame.message
        if type(message) is Decided and not call:
            if peer.client and not peer.has_left:
                self.on_decided(peer, message)
            return
        if type(message) is not Forget:  # a client forgets an inode only once its changes are committed
            self.commit_decided()
        if peer.connection.closed:
            return  # its changes must be sent again, and this message may not overtake them
        route = self._routes.get(type(message))
        if route is None or bool(call) != isinstance(message, Request) or call >> 63 or call in peer.waiting:
            raise ProtocolError(f"unexpected {type(message).__name__}")
        if route.needs_session and self.peers.get(peer.client) is not peer:
            if call:
                peer.connection.send(call, Failure(errno.ENOTCONN, "no session"))
            return
        if len(peer.waiting) >= MAX_WAITING_CALLS:
            raise ProtocolError(f"over {MAX_WAITING_CALLS} calls are waiting")
        self.counters[type(message).__name__] += 1
        job = Job(
            next(self._order), peer.client, handler=route.handler, request=message, peer=peer, call=call
        )
        job.is_guarded = bool(call) and not route.during_grace
        if call:
            peer.waiting[call] = job
        if route.waits:
            self._nursery.start_soon(self._run_task, job, route.handler)
        elif self.in_grace and call and not route.during_grace:
            self._after_grace.append(job)
        else:
            self._attempt(job)
            self.pump()

    def _attempt(self, job: Job) -> None:
        outer, self.guarded_job = self.guarded_job, job if job.is_guarded else None
        try:
            reply = job.handler(job, job.request)
        except Blocked:
            return
        except Exception as error:
            reply = _failure(job, error)
        finally:
            self.guarded_job = outer
        self.finish(job, reply)

    async def _run_task(self, job: Job, handler: Callable[[Job, Any], Awaitable[Message]]) -> None:
        try:
            reply = await handler(job, job.request)
        except Exception as error:
            reply = _failure(job, error)
        self.finish(job, reply)
        self.pump()


def _failure(job: Job, error: Exception) -> Failure:
    if not isinstance(error, OSError):
        log.error("failed on %.200r", job.request, exc_info=error)
        error = fail(errno.EIO, "the metadata server failed; see its log")
    return Failure(error.errno or errno.EIO, error.strerror or "")
