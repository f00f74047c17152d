"""The socket on which a supervisor takes commands.

It has an abstract name, so it leaves no file behind. The name holds the mount's device number, by which a
command finds it, and a random part, so that nobody can take it first. Each side checks who the other is.
"""

import os
import re
import secrets
import socket
import struct
from pathlib import Path

from pfsfuse.errors import UserError
from pfsfuse.mount.mount_table import MountEntry, find_mount
from pfsfuse.mount.supervisor import messages

CREDENTIALS = struct.Struct("=iII")
REPLACE_S = 300.0  # the supervisor gives up on a replacement after this long


def listen(device_number: str) -> socket.socket:
    listener = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)
    listener.bind(f"\0pfsfuse/{device_number}/{secrets.token_hex(8)}")
    listener.listen(8)
    listener.setblocking(False)
    return listener


def user_of(peer: socket.socket) -> int:
    return int(
        CREDENTIALS.unpack(peer.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, CREDENTIALS.size))[1]
    )


def mount_on(directory: Path) -> MountEntry:
    if entry := find_mount(directory):
        return entry
    for parent in Path(os.path.realpath(directory, strict=True)).parents:
        if entry := find_mount(parent):
            return entry
    raise UserError(f"{directory} is not in a pfsfuse mount")


def replace_daemon(mount: MountEntry, settings: messages.Settings | None = None) -> int:
    """Returns the process that serves the mount afterwards."""
    if os.geteuid() not in (0, mount.owner):
        raise UserError(f"only root and the user who mounted {mount.path} may replace its daemon")
    with _connect(mount) as supervisor:
        messages.send(supervisor, messages.Replace(settings))
        supervisor.settimeout(REPLACE_S + 10)
        try:
            answer, _ = messages.receive(supervisor)
        except TimeoutError:
            raise UserError(f"the supervisor of {mount.path} does not answer") from None
    if isinstance(answer, messages.Serving):
        return answer.pid
    raise UserError(f"cannot replace the daemon of {mount.path}: {answer or 'the mount has ended'}")


def _connect(mount: MountEntry) -> socket.socket:
    pattern = rb" @(pfsfuse/%s/[0-9a-f]+)$" % mount.device.encode()
    for name in set(re.findall(pattern, Path("/proc/net/unix").read_bytes(), re.M)):
        supervisor = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        supervisor.setblocking(False)
        if not supervisor.connect_ex(b"\0" + name) and user_of(supervisor) == mount.owner:
            return supervisor
        supervisor.close()
    raise UserError(
        f"{mount.path} has no supervisor in this network namespace: it has ended, or release 0.1 made the"
        " mount. Unmount it and mount again"
    )
