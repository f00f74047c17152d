"""The channel to the metadata server, and the lease that everything cached depends on."""

import contextlib
import errno
import logging
import math
from collections.abc import Callable
from typing import Any, Protocol

import trio

from pfsfuse.client.counters import Counters
from pfsfuse.config import Address, Config
from pfsfuse.errors import fail
from pfsfuse.protocol.messages import metadata as wire
from pfsfuse.protocol.messages.base import Message, Ping, ReplyT, Request
from pfsfuse.protocol.messages.quotas import RemoveQuota
from pfsfuse.protocol.messages.snapshots import Clone, CreateSnapshot, DeleteSnapshot
from pfsfuse.rpc.channel import WATCH_S, Call, Channel
from pfsfuse.rpc.message_sets import METADATA
from pfsfuse.system.condition import Condition
from pfsfuse.system.files import lease_clock

log = logging.getLogger(__name__)
TRUSTED_SHARE_OF_LEASE = 0.85  # the rest is for clocks that differ in rate, and for emptying caches
RENEWALS_PER_LEASE = 5
RECLAIM_BATCH = 2048
# These rest on no token, and doing one twice does no harm.
SAFE_IN_A_NEW_SESSION = (
    *(wire.Lookup, wire.GetAttributes, wire.List, wire.GetXattrs, wire.GetSpace),
    *(wire.Acquire, wire.SetLock, wire.TestLock, wire.Closed, Ping),
)
UNREPEATABLE = frozenset(
    (
        *(wire.Create, wire.Link, wire.Remove, wire.Rename, wire.SetXattr),
        *(CreateSnapshot, DeleteSnapshot, Clone, RemoveQuota),
    )
)


class SessionOwner(Protocol):
    def pushed(self, message: Message) -> None: ...

    def lease_lapsed(self) -> None:
        """The server may give the tokens away. Whether it did shows when it is reached again."""

    def changes_lost(self) -> None:
        """A power cut at the server may have undone what no fsync covered. `session_lost` follows."""

    def session_lost(self) -> None: ...

    async def reclaim(self) -> tuple[list[wire.Held], list[wire.Lock], list[tuple[int, int]]]:
        """Send the decided changes again, drop the tokens on names and attributes, and list the rest."""

    def metrics(self) -> dict[str, int]: ...


class Session(Channel):
    """The client's one connection to the metadata server, and its lease.

    Nothing cached may be used while `is_valid` is false. After a break the session is resumed: the client
    sends its unacknowledged changes again and reclaims its tokens. If the lease ran out, it starts anew.
    """

    routine = (Ping, wire.Renew)

    def __init__(self, config: Config, name: str, counters: Counters, owner: SessionOwner) -> None:
        servers = [(server.name, server.address) for server in config.metadata_servers]
        super().__init__(config, servers, METADATA, config.io_timeout_s)
        self.client = 0
        self.lease_s = config.lease_s
        self.addresses: dict[str, Address] = {}
        self.stores: dict[str, int] = {}  # the id of the store that each file server must have
        self.changed = Condition()  # the lease was renewed, or the server went away
        self._client_name, self._counters, self._owner = name, counters, owner
        self.valid_until = 0.0
        self._given_up: set[Call[Any]] = set()
        # For a mount whose next daemon must find out what this one did. The first is told of each new socket,
        # and of its end. The second runs in the caller's task before one of `UNREPEATABLE` is sent, with its
        # call id or its negated number in the stream, and the new inode's number if the client chose that.
        self.on_socket: Callable[[int | None], None] = lambda descriptor: None
        self.before_change: Callable[[int, int], None] | None = None
        # The calls that such a daemon would ask about. The server must remember them, though it has replied.
        self.calls_to_remember: Callable[[], list[int]] = list

    @property
    def is_valid(self) -> bool:
        return lease_clock() < self.valid_until

    def remaining_s(self) -> float:
        return max(0.0, self.valid_until - lease_clock())

    async def valid(self) -> None:
        """Wait until the cache may be used."""
        with trio.move_on_after(WATCH_S if self.has_just_given_up else self.timeout_s):
            while not self.is_valid:
                await self.changed.wait()
            return
        self.note_giving_up()
        raise fail(errno.EIO, self.describe_unreachable())

    async def ask(
        self, request: Request[ReplyT], apply: Callable[[ReplyT, bool], None] | None = None
    ) -> ReplyT:
        """`apply` runs as the reply is read, before any later revocation, and even if the caller has
        been cancelled by then. Its second argument says whether the caller still waits."""
        if not self.is_valid:
            await self.valid()
        self._counters.metadata_requests += 1

        def on_done(call: Call[ReplyT]) -> None:
            awaited = call not in self._given_up
            self._given_up.discard(call)
            if apply and not call.error:
                apply(call.reply, awaited)

        if self.before_change and type(request) in UNREPEATABLE:
            self.before_change(self.last_call + 1, 0)
        call = self.submit(request, (), on_done)
        try:
            return await call.wait()
        except trio.Cancelled:
            if not call.done:
                self._given_up.add(call)
            raise

    async def renew(self) -> None:
        sent_at = lease_clock()
        oldest = min([next(iter(self.pending), self.last_call), *self.calls_to_remember()])
        renewed = await self.call(wire.Renew(oldest, self._owner.metrics()))
        self._extend(sent_at, renewed.file_servers)

    async def keep_lease(self) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._watch_lease)
            while True:
                with contextlib.suppress(OSError):
                    await self.renew()
                # A broken connection ends the pause: the server's grace period lasts until we are back.
                with trio.move_on_after(self.lease_s / RENEWALS_PER_LEASE):
                    await trio.sleep(0.01)
                    while self.ready:
                        await self.changed.wait()

    async def greet(self) -> None:
        self.on_socket(self.connection.fileno() if self.connection else None)
        sent_at = lease_clock()
        session = await self.submit_greeting(wire.Join(self.client, self._client_name), self._joined).wait()
        if session.resumed:
            inodes, locks, opens = await self._owner.reclaim()
            parts = max(1, math.ceil(max(len(inodes), len(locks)) / RECLAIM_BATCH))
            calls = []
            for part in range(parts):
                batch = slice(part * RECLAIM_BATCH, (part + 1) * RECLAIM_BATCH)
                is_last = part == parts - 1
                reclaim = wire.Reclaim(inodes[batch], locks[batch], is_last, opens if is_last else [])
                calls.append(self.submit_greeting(reclaim))
            for call in calls:
                await call.wait()
        for abandoned in self._given_up:
            self.abandon(abandoned)
        self._given_up.clear()
        self._extend(sent_at, session.file_servers)

    def pushed(self, message: Message) -> None:
        self._owner.pushed(message)

    def became_unreachable(self) -> None:
        self.changed.fire()

    def disconnected(self) -> None:
        self.on_socket(None)
        self.changed.fire()

    def _joined(self, call: Call[wire.Session]) -> None:
        if call.error:
            return
        if self.client and not call.reply.resumed:
            log.warning("the lease ran out: the metadata server took back this client's tokens and locks")
            self.valid_until = 0
            if call.reply.rolled_back:
                self._owner.changes_lost()
            self._owner.session_lost()
            unsafe = [c for c in self.pending.values() if not isinstance(c.request, SAFE_IN_A_NEW_SESSION)]
            self.fail_calls(unsafe, "the lease ran out")
        self.client, self.lease_s = call.reply.client, call.reply.lease_s

    def _extend(self, sent_at: float, servers: list[wire.FileServer]) -> None:
        self.valid_until = max(self.valid_until, sent_at + self.lease_s * TRUSTED_SHARE_OF_LEASE)
        self.addresses = {server.name: Address(server.host, server.port) for server in servers}
        self.stores = {server.name: server.store for server in servers}
        self.changed.fire()

    async def _watch_lease(self) -> None:
        while True:
            while not self.is_valid:
                await self.changed.wait()
            while self.is_valid:
                await trio.sleep(self.remaining_s())
            self._owner.lease_lapsed()
