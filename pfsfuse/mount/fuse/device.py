"""This process's FUSE device: what was agreed with the kernel, and the notifications sent to it."""

import os
import struct
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from pfsfuse.mount.fuse.structs import IN_HEADER, INIT_IN, INIT_OUT, OUT_HEADER, PAGE
from pfsfuse.mount.fuse.structs import Feature as Feature
from pfsfuse.mount.fuse.structs import Opcode as Opcode

MAJOR, MINOR = 7, 39  # of the protocol
MINOR_WITH_EXPIRY, MINOR_WITH_RESEND, MINOR_WITH_PRUNING = 38, 40, 45  # Linux 6.2, 6.9 and 6.18
MAX_WRITE_BYTES = 1 << 20
# No read may queue in the kernel behind others: an invalidation could be waiting for its pages.
MAX_BACKGROUND = 0xFFFF
NOTIFY_INVALIDATE_INODE, NOTIFY_INVALIDATE_ENTRY, NOTIFY_STORE, NOTIFY_RESEND, NOTIFY_PRUNE = 2, 3, 4, 7, 9
EXPIRE_ONLY = 1
TOP_NODE = 1  # the kernel's id for the top of a mount
_INVALIDATE_INODE = struct.Struct("=IiQQqq")


@dataclass(slots=True)
class _State:
    device: int = -1
    mount_point: Path = Path("/")
    top: int = TOP_NODE  # the inode number of that directory
    init_request: bytes = b""
    kernel_minor: int = 0
    declined: int = 0  # the `Feature` flags not to ask for; set before mounting
    granted: int = 0
    counts: defaultdict[int, int] = field(default_factory=lambda: defaultdict(int))  # by opcode
    logs_requests: bool = False


state = _State()


def negotiate(init_request: bytes) -> bytes:
    """Record what the kernel offers. Returns the reply to its INIT."""
    minor, read_ahead, flags, upper_flags = INIT_IN.unpack_from(init_request + bytes(4), IN_HEADER.size)
    granted = (flags | upper_flags << 32) & sum(Feature) & ~state.declined
    state.init_request, state.kernel_minor, state.granted = init_request, minor, granted
    limits = MAX_BACKGROUND, MAX_BACKGROUND, MAX_WRITE_BYTES, 1, MAX_WRITE_BYTES // PAGE
    return INIT_OUT.pack(MAJOR, MINOR, read_ahead, granted & 0xFFFF_FFFF, *limits, granted >> 32)


def has(feature: Feature) -> bool:
    return bool(state.granted & feature.value)


def can_expire_names() -> bool:
    return state.kernel_minor >= MINOR_WITH_EXPIRY


def can_prune() -> bool:
    return state.kernel_minor >= MINOR_WITH_PRUNING


def can_resend() -> bool:
    return state.kernel_minor >= MINOR_WITH_RESEND


def request_counts() -> dict[str, int]:
    return {f"kernel_{opcode.name.lower()}": state.counts[opcode] for opcode in Opcode}


def node_id_of(ino: int) -> int:
    """What the kernel calls it. Everywhere else, a directory's node id is its inode number."""
    return TOP_NODE if ino == state.top else ino


def ino_of(node_id: int) -> int:
    return state.top if node_id == TOP_NODE else node_id


# A notification raises FileNotFoundError if the kernel does not have its subject.


def invalidate_attributes(node_id: int) -> None:
    """Takes no lock that a request could hold. Cached access control lists go too."""
    node_id = node_id_of(node_id)
    message = _INVALIDATE_INODE.pack(_INVALIDATE_INODE.size, NOTIFY_INVALIDATE_INODE, 0, node_id, -1, 0)
    os.write(state.device, message)


def invalidate_bytes(node_id: int, start: int, length: int) -> None:
    """A length of 0 means to the end. Waits for locked pages, and writes dirty ones back first."""
    _notify(NOTIFY_INVALIDATE_INODE, struct.pack("=Qqq", node_id, start, length))


def expire_name(parent: int, name: bytes) -> None:
    """Have the kernel look the name up again before its next use. Waits for the directory's lock."""
    _invalidate_name(parent, name, EXPIRE_ONLY)


def delete_name(parent: int, name: bytes) -> None:
    """As if it were unlinked: the kernel detaches what is mounted on it. Waits for the directory's lock."""
    _invalidate_name(parent, name, 0)


def prune(node_ids: Sequence[int]) -> None:
    """Have the kernel forget those of these inodes that nothing uses."""
    _notify(NOTIFY_PRUNE, struct.pack(f"=I12x{len(node_ids)}Q", len(node_ids), *node_ids))


def resend() -> None:
    """Have the kernel repeat the requests that were read and not answered. Needs Linux 6.9."""
    _notify(NOTIFY_RESEND, b"")


def _invalidate_name(parent: int, name: bytes, flags: int) -> None:
    _notify(NOTIFY_INVALIDATE_ENTRY, struct.pack("=QII", node_id_of(parent), len(name), flags) + name + b"\0")


def _notify(code: int, payload: bytes) -> None:
    os.write(state.device, OUT_HEADER.pack(OUT_HEADER.size + len(payload), code, 0) + payload)
