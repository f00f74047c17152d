"""Telling whoever started this process, systemd or `pfs up`, that it serves. See sd_notify(3)."""

import contextlib
import os
import socket

VARIABLE = "NOTIFY_SOCKET"
READY = b"READY=1"


def announce_ready() -> None:
    """Does nothing when nobody asked, and after the first call."""
    address = os.environ.pop(VARIABLE, "")
    if not address:
        return
    # The starter may have gone since; that is no reason to stop serving.
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel, contextlib.suppress(OSError):
        channel.settimeout(1)
        channel.sendto(READY, "\0" + address[1:] if address.startswith("@") else address)
