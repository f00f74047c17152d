"""The handlers that read attributes, and those for extended attributes and inode flags."""

import errno
import os
import stat
import struct
import time

from pfsfuse.client.core import Core
from pfsfuse.client.metadata import xattrs
from pfsfuse.errors import fail
from pfsfuse.mount.commands.daemon_side import Commands
from pfsfuse.mount.commands.wire import COMMAND_IOCTL, READABLE, WAITING_IOCTL, WRITABLE
from pfsfuse.mount.fuse import device, request_log, structs
from pfsfuse.mount.fuse.requests import Request
from pfsfuse.mount.fuse.structs import BILLION, IOCTL_OUT, SIZE_OUT
from pfsfuse.mount.handlers.space import describe_space
from pfsfuse.mount.kernel_cache.dentry_cache import KernelCache
from pfsfuse.mount.kernel_cache.nodes import Nodes
from pfsfuse.protocol.attributes import APPEND_ONLY, IMMUTABLE, NO_ATIME, NO_DUMP
from pfsfuse.protocol.messages import metadata as wire
from pfsfuse.protocol.ranges import INFINITY

# FS_IOC_GETFLAGS and FS_IOC_SETFLAGS, without the size in the command; FS_IOC_FSGETXATTR and its setter.
GET_FLAGS, SET_FLAGS, GET_XFLAGS, SET_XFLAGS = 0x8000_6601, 0x4000_6602, 0x8000_581F, 0x4000_5820
IOCTL_SIZE_BITS = 0x3FFF_0000
XFLAGS = {IMMUTABLE: 0x08, APPEND_ONLY: 0x10, NO_ATIME: 0x40, NO_DUMP: 0x80}
FLAGS, FSXATTR = struct.Struct("=I"), struct.Struct("=II4xII")  # flags; extent size, project, copy size


class AttributeHandlers:
    """The base of `NameHandlers`, whose description applies."""

    def __init__(self, core: Core, nodes: Nodes, kernel: KernelCache) -> None:
        self._core, self._names, self._nodes, self._kernel = core, core.names, nodes, kernel
        self._commands = Commands(core)

    async def getattr(self, request: Request) -> bytes:
        node = self._nodes[request.node]
        await self._names.attributes(node.inode)
        return self._kernel.attributes(node)

    async def statx(self, request: Request) -> bytes:
        """The kernel sends this in place of GETATTR when a program asks for the birth time."""
        reply = await self.getattr(request)
        return structs.statx_reply(reply, self._nodes[request.node].inode.attributes.created)

    async def statfs(self, request: Request) -> bytes:
        return await describe_space(self._core, self._nodes[request.node].inode)

    async def getxattr(self, request: Request) -> bytes:
        node, name = self._nodes[request.node], request.name(structs.GETXATTR_IN)
        if name == READABLE:
            self._commands.note_allowed(request, name, node.inode)
            return _sized(request, b"%d" % node.inode.ino)
        try:
            return _sized(request, await xattrs.get(self._core, node.inode, name))
        finally:  # the kernel keeps an access control list, or its absence, with no timeout of its own
            if not node.inode.is_current and name.startswith(b"system."):
                node.has_unguarded_acl = True

    async def listxattr(self, request: Request) -> bytes:
        names = await xattrs.names(self._core, self._nodes[request.node].inode)
        visible = (name for name in names if request.uid == 0 or not name.startswith(b"trusted."))
        return _sized(request, b"".join(name + b"\0" for name in visible))

    async def setxattr(self, request: Request) -> bytes:
        layout = structs.SETXATTR_EXT_IN if device.has(device.Feature.SETXATTR_EXT) else structs.SETXATTR_IN
        size, flags, *how = request.fields(layout)
        inode, name = self._nodes[request.node].inode, request.name(layout)
        value = bytes(request.bulk(layout)[len(name) + 1 :][:size])
        await xattrs.put(self._core, inode, name, value, flags)
        if how and how[0] & structs.SETXATTR_KILL_SETGID and inode.attributes.mode & stat.S_ISGID:
            # Someone outside the file's group has set its access control list.
            mode = inode.attributes.mode & ~stat.S_ISGID
            await self._names.perform(wire.SetAttributes(inode.ino, mode))
        return b""

    async def removexattr(self, request: Request) -> bytes:
        inode, name = self._nodes[request.node].inode, request.name()
        if name == WRITABLE:
            self._commands.note_allowed(request, name, inode)
            raise fail(errno.ENODATA)
        await xattrs.put(self._core, inode, name, None)
        return b""

    async def ioctl(self, request: Request) -> bytes:
        """For inode flags, the kernel has checked that the caller owns the file and may change them."""
        command, _, room = request.fields(structs.IOCTL_IN)
        kind = command & ~IOCTL_SIZE_BITS
        if kind in (GET_FLAGS, GET_XFLAGS):
            flags = (await self._names.attributes(self._nodes[request.node].inode)).flags
            if kind == GET_XFLAGS:
                flags = sum(xflag for flag, xflag in XFLAGS.items() if flags & flag)
            return IOCTL_OUT + FLAGS.pack(flags).ljust(room, b"\0")[:room]
        if kind in (SET_FLAGS, SET_XFLAGS):
            inode, flags = (
                self._nodes[request.node].inode,
                _wanted_flags(kind, request.bulk(structs.IOCTL_IN)),
            )
            await self._core.set_attributes(inode, wire.SetAttributes(inode.ino, flags=flags))
            device.invalidate_attributes(request.node)  # its change time has moved
            return IOCTL_OUT
        if command == request_log.SWITCH_IOCTL:
            return IOCTL_OUT + FLAGS.pack(_switch_request_log(request))
        if command in (COMMAND_IOCTL, WAITING_IOCTL):
            return await self._commands.serve(request, self._nodes[request.node].inode)
        raise fail(errno.ENOTTY)


def attribute_change(request: Request, ino: int) -> tuple[wire.SetAttributes, int | None, int | None]:
    """Decodes a SETATTR: the change, the new size if any, and the handle through which it is set."""
    given, handle, size, atime, mtime, atime_ns, mtime_ns, mode, uid, gid = request.fields(structs.SETATTR_IN)
    change = wire.SetAttributes(
        ino,
        mode if given & structs.SET_MODE else None,
        uid if given & structs.SET_UID else None,
        gid if given & structs.SET_GID else None,
        drop_privileges=bool(given & structs.SETATTR_KILL_PRIVILEGES),
    )
    if given & (structs.SET_ATIME | structs.SET_MTIME):
        now = time.time_ns()
        change.is_touch = bool(given & structs.SET_ATIME_NOW and given & structs.SET_MTIME_NOW)
        if given & structs.SET_ATIME:
            change.accessed = now if given & structs.SET_ATIME_NOW else _storable(atime, atime_ns)
        if given & structs.SET_MTIME:
            change.modified = now if given & structs.SET_MTIME_NOW else _storable(mtime, mtime_ns)
    return change, size if given & structs.SET_SIZE else None, handle if given & structs.SET_HANDLE else None


def _storable(seconds: int, nanoseconds: int) -> int:
    return max(-INFINITY, min(seconds * BILLION + nanoseconds, INFINITY))


def _sized(request: Request, value: bytes) -> bytes:
    (room,) = request.fields(structs.GETXATTR_IN)
    if not room:
        return SIZE_OUT.pack(len(value))
    if len(value) > room:
        raise fail(errno.ERANGE)
    return value


def _wanted_flags(kind: int, argument: memoryview) -> int:
    given, *others = FSXATTR.unpack(bytes(argument).ljust(FSXATTR.size, b"\0")[: FSXATTR.size])
    if kind == SET_FLAGS:
        flags, is_supported = given, not given & ~sum(XFLAGS)
    else:
        flags = sum(flag for flag, xflag in XFLAGS.items() if given & xflag)
        is_supported = not (given & ~sum(XFLAGS.values()) or any(others))
    if not is_supported:
        raise fail(errno.EOPNOTSUPP)
    return int(flags)


def _switch_request_log(request: Request) -> bool:
    """Returns whether the log is on."""
    (wanted,) = FLAGS.unpack(request.bulk(structs.IOCTL_IN))
    if wanted not in (request_log.OFF, request_log.ON, request_log.QUERY):
        raise fail(errno.EINVAL)
    if wanted != request_log.QUERY:
        if request.uid not in (0, os.getuid()):
            raise fail(errno.EPERM)
        device.state.logs_requests = wanted == request_log.ON
    return device.state.logs_requests
