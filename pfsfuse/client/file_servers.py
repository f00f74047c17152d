"""A client's channels to the file servers."""

import errno
from collections.abc import Callable

import trio

from pfsfuse.client.session import Session
from pfsfuse.config import Address, Config
from pfsfuse.errors import fail
from pfsfuse.protocol.messages.base import ReplyT
from pfsfuse.protocol.messages.membership import ReportDamage
from pfsfuse.rpc.channel import Call, Channel
from pfsfuse.rpc.connection import Connection
from pfsfuse.rpc.handshake import Refused
from pfsfuse.rpc.message_sets import DATA
from pfsfuse.rpc.poller import REPLY_SPIN_S, poller
from pfsfuse.system.condition import Condition

RENEW_AFTER_S = (0.0, 0.01, 0.04, 0.15, 0.4)  # while the metadata server enrols a new store


class DataChannel(Channel):
    """A channel to the file server that the metadata server currently lists under a name.

    The address is looked up at each dial, and the store that answers must be the listed one. A wiped or
    foreign disk is thereby a server that is away, until the metadata server has enrolled it.
    """

    is_patient = False
    unacknowledged_bytes = 0
    on_unreachable: Callable[[], None]
    session: Session

    async def greet(self) -> None:
        for delay_s in RENEW_AFTER_S[: 1 if self.unreachable else None]:
            if self.peer.store == self.session.stores.get(self.name):
                return
            await trio.sleep(delay_s)
            await self.session.renew()
        if self.peer.store != self.session.stores.get(self.name):
            raise Refused("the metadata server has not accepted its store; see `pfs status`")

    async def _dial(self) -> Connection:
        if self.name not in self.session.addresses:  # it may have joined since the last renewal
            await self.session.renew()
        if not (address := self.session.addresses.get(self.name)):
            raise fail(errno.EIO, f"the cluster has no file server {self.name}")
        self.address, self.servers = address, [(self.name, address)]
        return await super()._dial()

    def became_unreachable(self) -> None:
        self.on_unreachable()


class _Progress(Condition):
    """Waiters serve the sockets themselves for a moment, as a short reply is usually about to come."""

    __slots__ = ("_count",)

    def __init__(self) -> None:
        super().__init__()
        self._count = 0

    async def wait(self) -> None:
        count = self._count
        if not poller().poll_until(lambda: self._count != count, REPLY_SPIN_S):
            await super().wait()

    def fire(self) -> None:
        self._count += 1
        super().fire()


class FileServers:
    """One channel for each file server that this client has used, made on first use and kept for good.

    Quorum reads and writes wait on `progress`, and look at their calls again each time that it fires.
    """

    def __init__(self, config: Config, session: Session, nursery: trio.Nursery) -> None:
        self.channels: dict[str, DataChannel] = {}
        self.progress = _Progress()  # a call has ended, or a server has gone away
        self.on_unreachable: Callable[[], None] = lambda: None
        self._config, self._session, self._nursery = config, session, nursery

    def channel(self, name: str) -> DataChannel:
        channel = self.channels.get(name)
        if channel is None:
            address = self._session.addresses.get(name) or Address("unknown", 0)
            channel = self.channels[name] = DataChannel(
                self._config, [(name, address)], DATA, self._config.io_timeout_s
            )
            channel.session, channel.on_unreachable = self._session, self._became_unreachable
            self._nursery.start_soon(channel.run)
        elif channel.unreachable:
            channel.probe()
        return channel

    def is_up(self, name: str) -> bool:
        """As far as is known without asking."""
        channel = self.channels.get(name)
        return not (channel and channel.unreachable)

    def report_damage(self, ino: int) -> None:
        """Tell the metadata server that a block of the file has no good copy."""
        self._session.notify(ReportDamage(ino))

    def wake(self, call: Call[ReplyT]) -> None:
        self.progress.fire()

    def _became_unreachable(self) -> None:
        self.on_unreachable()
        self.progress.fire()
