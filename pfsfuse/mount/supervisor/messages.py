"""What a supervisor, its daemons and `pfs remount` tell each other, one message to a packet.

A supervisor outlives upgrades, so it may be of an earlier release than the others. Only add to these
messages, and give each new field a default.
"""

import array
import os
import signal
import socket
from collections.abc import Sequence
from pathlib import Path
from typing import Self

import msgspec

from pfsfuse.mount.options import AccessTimes, MountOptions

MAX_PACKET_BYTES = 1 << 16
MAX_DESCRIPTORS = 4
ENDING_SIGNALS = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP)  # to either process, they end the mount


class Settings(msgspec.Struct):
    """How a daemon is to run. Paths and values are bytes, since they need not be UTF-8."""

    flags: list[str]
    client: dict[str, bytes]
    times: str
    log_file: bytes  # empty for standard error in the foreground, or else for the system log
    foreground: bool
    cluster: str = ""  # the configuration is read again, and must still be this cluster's
    subdir: bytes = b""

    @classmethod
    def of(cls, options: MountOptions, log_file: Path | None, foreground: bool, cluster: str) -> Self:
        client = {key: os.fsencode(value) for key, value in options.client.items()}
        log, subdir = os.fsencode(log_file or ""), os.fsencode(options.subdir)
        return cls(options.flags, client, options.times.value, log, foreground, cluster, subdir)

    @property
    def options(self) -> MountOptions:
        client = {key: os.fsdecode(value) for key, value in self.client.items()}
        return MountOptions(self.flags, client, AccessTimes(self.times), subdir=os.fsdecode(self.subdir))


class Message(msgspec.Struct, tag=True):
    pass


# From the supervisor to a daemon.


class Start(Message):
    """Comes with the ledger and, for a successor, with the FUSE device."""

    settings: Settings
    generation: int  # how many daemons of this mount were started before
    init_request: bytes = b""
    device_number: str = ""
    is_standby: bool = False  # the predecessor still serves: say `Ready`, and wait for `TakeOver`


class HandOver(Message):
    """Store every write and exit, leaving the mount; or else say `Failed` and go on serving."""


class TakeOver(Message):
    pass


# From a daemon to the supervisor.


class Connected(Message):
    """Comes with the socket to the metadata server, or with nothing when that connection has ended."""


class Ready(Message):
    pass


class Mounted(Message):
    """Comes with the FUSE device."""

    init_request: bytes
    device_number: str
    can_resend: bool


class Serving(Message):
    pid: int


class HandedOver(Message):
    """The daemon exits on purpose, and leaves the mount to the standby."""


class Leaving(Message):
    """The mount ends. No successor is wanted."""


class Failed(Message):
    reason: bytes

    @classmethod
    def because(cls, reason: object) -> Self:
        return cls(str(getattr(reason, "strerror", None) or reason).encode(errors="replace")[:4000])

    def __str__(self) -> str:
        return self.reason.decode(errors="replace")


# From a command to the supervisor, which answers `Serving` or `Failed`.


class Replace(Message):
    settings: Settings | None = None  # if given, replace the daemon only if they make a difference to it


_DECODER = msgspec.msgpack.Decoder(
    Start
    | HandOver
    | TakeOver
    | Connected
    | Ready
    | Mounted
    | Serving
    | HandedOver
    | Leaving
    | Failed
    | Replace
)


def send(peer: socket.socket, message: Message, descriptors: Sequence[int] = ()) -> bool:
    """Never waits. Returns False if the peer is gone, or does not read."""
    rights = array.array("i", descriptors)
    extra = [(socket.SOL_SOCKET, socket.SCM_RIGHTS, rights)] if descriptors else []
    try:
        peer.sendmsg([msgspec.msgpack.encode(message)], extra, socket.MSG_DONTWAIT | socket.MSG_NOSIGNAL)
    except OSError:
        return False
    return True


def receive(peer: socket.socket) -> tuple[Message | None, list[int]]:
    """The next message and its descriptors; None once the peer is gone. An unknown one is a bare Message."""
    try:
        packet, descriptors, _, _ = socket.recv_fds(peer, MAX_PACKET_BYTES, MAX_DESCRIPTORS)
    except ConnectionResetError:  # the peer left a message unread; what it had sent follows
        return receive(peer)
    for descriptor in descriptors:
        os.set_inheritable(descriptor, False)
    try:
        return _DECODER.decode(packet) if packet else None, descriptors
    except msgspec.DecodeError:
        return Message(), descriptors
