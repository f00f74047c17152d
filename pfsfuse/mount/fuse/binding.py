"""pyfuse3 and libfuse: they mount and unmount, and serve the rare requests that need nothing they lack.

pyfuse3 binds no locks, ioctls, statx or O_TMPFILE, and its path costs more than most requests do. So the
request loop reads the device itself. After mounting, libfuse's descriptor is replaced with one end of a
socket pair, through which the loop relays requests to it. That needs no feature of any recent libfuse.

This relies on one thing that libfuse does not document: it reads each request and writes each reply with one
system call on that descriptor. `Binding.start` checks it before the first request is served.
"""

import contextlib
import errno
import os
import socket
import struct
import tempfile
from collections.abc import Awaitable, Callable, Iterable, Iterator
from pathlib import Path

import trio

from pfsfuse.errors import UserError, fail
from pfsfuse.mount.fuse import device
from pfsfuse.mount.fuse.requests import Handler, Request
from pfsfuse.mount.fuse.structs import OUT_HEADER, Feature, Opcode

try:
    import pyfuse3
except ImportError as error:
    raise UserError(f"libfuse 3 is missing ({error}); install it with: apt install fuse3") from None

MAX_REPLY_BYTES = 1 << 17
CHECK_S = 10.0
# What libfuse is told of the kernel. From version 7.14 on it would try to splice from its descriptor.
GREETING = struct.pack("=IIQ24xIIII", 56, Opcode.INIT, 1, 7, 13, 0, Feature.READDIRPLUS)


class _Operations(pyfuse3.Operations):
    supports_dot_lookup = False

    def __init__(self, target_of: Callable[[int], Awaitable[bytes]]) -> None:
        self._target_of = target_of

    async def readlink(self, inode: int, ctx: pyfuse3.RequestContext) -> bytes:
        with _as_fuse_error():
            return await self._target_of(inode)


class Binding:
    """Call `mount` or `adopt`, then `start`, and at last `close`, once the nursery of `start` has ended."""

    def __init__(self, target_of: Callable[[int], Awaitable[bytes]]) -> None:
        """`target_of` gives the target of the symbolic link with a node id."""
        self.handlers: dict[int, Handler] = {Opcode.READLINK: self._relay}
        self._operations = _Operations(target_of)
        self._ours, self._theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        self._socket = trio.socket.from_stdlib_socket(self._ours)
        self._libfuse_descriptor = -1
        self._waiting: dict[int, trio.MemorySendChannel[bytes]] = {}  # by the request's unique

    def mount(self, mount_point: Path, options: Iterable[str]) -> None:
        device.state.mount_point = mount_point
        before = _device_descriptors()
        # libfuse and fusermount3 tell their reasons on standard error only.
        with tempfile.TemporaryFile() as reasons:
            errors = os.dup(2)
            os.dup2(reasons.fileno(), 2)
            try:
                pyfuse3.init(self._operations, str(mount_point), set(options))
            except RuntimeError:
                reasons.seek(0)
                reason = reasons.read().decode(errors="replace")
                raise UserError(f"cannot mount on {mount_point}: {reason}") from None
            finally:
                os.dup2(errors, 2)
                os.close(errors)
        opened = _device_descriptors() - before
        if len(opened) != 1:
            pyfuse3.close()
            raise UserError("cannot find the descriptor of /dev/fuse in /proc/self/fd; is /proc mounted?")
        self._take_over(opened.pop())

    def adopt(self, descriptor: int, init_request: bytes = b"") -> None:
        """Take over the descriptor of a device that another process mounted. `close` cannot unmount it.

        If that process answered the kernel's INIT, pass the request: it is `device.state.init_request` there.
        Set `device.state.mount_point` too.
        """
        pyfuse3.init(self._operations, f"/dev/fd/{descriptor}", set())
        self._take_over(descriptor)
        if init_request:
            device.negotiate(init_request)

    async def start(self, nursery: trio.Nursery) -> None:
        nursery.start_soon(pyfuse3.main)
        nursery.start_soon(self._receive_replies)
        with trio.move_on_after(CHECK_S), contextlib.suppress(OSError):
            await self._exchange(1, GREETING)
            return
        raise UserError(f"pyfuse3 {pyfuse3.__version__} does not work with pfsfuse on this libfuse")

    def close(self, *, unmount: bool = True) -> None:
        descriptor, device.state.device = device.state.device, -1
        os.dup2(descriptor, self._libfuse_descriptor, inheritable=False)
        os.close(descriptor)
        pyfuse3.close(unmount)
        self._socket.close()

    def _take_over(self, descriptor: int) -> None:
        self._libfuse_descriptor, device.state.device = descriptor, os.dup(descriptor)
        os.set_blocking(device.state.device, False)
        with self._theirs:
            os.dup2(self._theirs.fileno(), descriptor, inheritable=False)

    async def _relay(self, request: Request) -> bytes:
        return await self._exchange(request.unique, request.data)

    async def _exchange(self, unique: int, message: bytes) -> bytes:
        """If the caller is interrupted, the reply is dropped: these requests change nothing."""
        self._waiting[unique], replies = trio.open_memory_channel[bytes](1)
        try:
            await self._socket.send(message)
            reply = await replies.receive()
        finally:
            del self._waiting[unique]
        if code := OUT_HEADER.unpack_from(reply)[1]:
            raise fail(-code)
        return reply[OUT_HEADER.size :]

    async def _receive_replies(self) -> None:
        while reply := await self._socket.recv(MAX_REPLY_BYTES):
            if waiting := self._waiting.get(OUT_HEADER.unpack_from(reply)[2]):
                waiting.send_nowait(reply)


@contextlib.contextmanager
def _as_fuse_error() -> Iterator[None]:
    """Any other exception would end pyfuse3's loop."""
    try:
        yield
    except OSError as error:
        raise pyfuse3.FUSEError(error.errno or errno.EIO) from None


def _device_descriptors() -> set[int]:
    found = set()
    with contextlib.suppress(OSError):
        for name in os.listdir("/proc/self/fd"):
            with contextlib.suppress(OSError):
                if os.readlink(f"/proc/self/fd/{name}") == "/dev/fuse":
                    found.add(int(name))
    return found
