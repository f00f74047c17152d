"""The FUSE device, for what pyfuse3 does not bind: its wire format, and the C shim that exposes it.

The shim copies the start of each request to where Python can see it, keeps the opcodes in `RAW_OPCODES`
from libfuse, and adds flags to the INIT reply. Import this module before pyfuse3.
"""

import ctypes
import importlib.util
import os
import struct
from enum import IntEnum, IntFlag
from typing import NamedTuple

from pfsfuse.errors import UserError


class Opcode(IntEnum):
    LOOKUP = 1
    FORGET = 2
    GETATTR = 3
    SETATTR = 4
    READLINK = 5
    SYMLINK = 6
    MKNOD = 8
    MKDIR = 9
    UNLINK = 10
    RMDIR = 11
    RENAME = 12
    LINK = 13
    OPEN = 14
    READ = 15
    WRITE = 16
    STATFS = 17
    RELEASE = 18
    FSYNC = 20
    SETXATTR = 21
    GETXATTR = 22
    LISTXATTR = 23
    REMOVEXATTR = 24
    FLUSH = 25
    OPENDIR = 27
    GETLK = 31
    SETLK = 32
    SETLKW = 33
    CREATE = 35
    INTERRUPT = 36
    FALLOCATE = 43
    READDIRPLUS = 44
    RENAME2 = 45
    LSEEK = 46
    COPY_FILE_RANGE = 47


class Feature(IntFlag):
    POSIX_LOCKS = 1 << 1
    FLOCK_LOCKS = 1 << 10
    AUTO_INVAL_DATA = 1 << 12  # each read checks the attributes' timeout, and so the lease
    CACHE_SYMLINKS = 1 << 23
    HANDLE_KILLPRIV_V2 = 1 << 28  # spares a getxattr before each write
    DIRECT_IO_ALLOW_MMAP = 1 << 36


RAW_OPCODES = (
    Opcode.GETLK,
    Opcode.SETLK,
    Opcode.SETLKW,
    Opcode.INTERRUPT,
    Opcode.FALLOCATE,
    Opcode.LSEEK,
    Opcode.COPY_FILE_RANGE,
)
NOTIFY_INVALIDATE_INODE, NOTIFY_INCREMENT_EPOCH = 2, 8
IN_HEADER, OUT_HEADER = struct.Struct("=IIQQIII4x"), struct.Struct("=IiQ")
UNIQUE_AND_PID = struct.Struct("=8xQ16xI")


class RawRequest(NamedTuple):
    opcode: int
    unique: int
    ino: int
    pid: int
    body: bytes


class _State(ctypes.Structure):
    _fields_ = (
        ("head", ctypes.c_ubyte * 128),
        ("counts", ctypes.c_uint64 * 64),
        ("divert", ctypes.c_uint64),
        ("wanted", ctypes.c_uint64),
        ("granted", ctypes.c_uint64),
        ("diverted", ctypes.c_int32),
        ("device", ctypes.c_int32),
    )


def _load_shim() -> ctypes.CDLL:
    spec = importlib.util.find_spec("pfsfuse.mount.fuse._shim")
    if spec is None:
        raise UserError("the mount's C library is not built; install pfsfuse again with pip")
    try:
        return ctypes.CDLL(spec.origin, ctypes.RTLD_GLOBAL)
    except OSError as error:
        raise UserError(f"libfuse 3 is missing ({error}); install it with: apt install fuse3") from None


_shim = _load_shim()
state = _State.in_dll(_shim, "pfs_state")
state.divert, state.wanted = sum(1 << opcode for opcode in RAW_OPCODES), sum(Feature)
head = memoryview(state.head).cast("B")  # valid until a handler's first await


def body(layout: struct.Struct) -> tuple[int, ...]:
    """The fields of the request being handled. Call it before the first await."""
    return layout.unpack_from(head, IN_HEADER.size)


def opcode() -> int:
    return int(IN_HEADER.unpack_from(head)[1])


def caller_pid() -> int:
    return int(IN_HEADER.unpack_from(head)[6])


def take_raw_request() -> RawRequest:
    state.diverted = 0
    _, opcode, unique, ino, _, _, pid = IN_HEADER.unpack_from(head)
    return RawRequest(opcode, unique, ino, pid, bytes(head[IN_HEADER.size :]))


def has(feature: Feature) -> bool:
    return bool(state.granted & feature.value)


def request_counts() -> dict[str, int]:
    return {f"kernel_{opcode.name.lower()}": state.counts[opcode] for opcode in Opcode}


def reply(unique: int, error: int, payload: bytes = b"") -> None:
    _send(-error, unique, payload)


def invalidate_bytes(ino: int, start: int, length: int) -> None:
    """A length of 0 means to the end. Waits for locked pages, and writes dirty ones back first."""
    _send(NOTIFY_INVALIDATE_INODE, 0, struct.pack("=Qqq", ino, start, length))


def invalidate_all_names() -> None:
    """Takes no lock. Before Linux 6.16 it fails with EINVAL."""
    _send(NOTIFY_INCREMENT_EPOCH, 0, b"")


def _send(code: int, unique: int, payload: bytes) -> None:
    os.write(state.device, OUT_HEADER.pack(OUT_HEADER.size + len(payload), code, unique) + payload)
