"""The FUSE device while no daemon serves it: the little that can be done without a client."""

import contextlib
import errno
import os
import select
import struct
from collections.abc import Callable

from pfsfuse.mount.supervisor.ledger import REQUEST_MASK

IN_HEADER, OUT_HEADER = struct.Struct("=IIQQ16x"), struct.Struct("=IiQ")
FORGET, RELEASE, RELEASEDIR, INTERRUPT, BATCH_FORGET = 2, 18, 29, 36, 42
NOTIFY_RESEND = 7
MAX_REQUEST_BYTES = (1 << 20) + (64 << 10)
MAX_REQUESTS = 1 << 18  # in one pass


def is_unmounted(device: int) -> bool:
    poll = select.poll()
    poll.register(device, 0)
    return bool(poll.poll(0))


def resend(device: int) -> None:
    """Have the kernel queue again every request that was read and not answered. Needs Linux 6.9."""
    os.write(device, OUT_HEADER.pack(OUT_HEADER.size, NOTIFY_RESEND, 0))


def drain(
    device: int, on_forget: Callable[[int, int], None], refusal: int = 0, *, interrupts: bool = False
) -> dict[int, int]:
    """Read every request that waits for an answer, old or new. Returns the node ids of those that still do.

    `on_forget` gets the node ids and lookup counts that the kernel has forgotten. The other requests stay
    unanswered, for `resend`; or fail with the errno `refusal`. Releases always stay, since no program waits
    for them and the kernel would not repeat one that failed. With `interrupts`, a call that has got a signal
    fails with EINTR.
    """
    buffer, waiting = bytearray(MAX_REQUEST_BYTES), dict[int, int]()
    resend(device)
    for _ in range(MAX_REQUESTS):
        try:
            length = os.readv(device, [buffer])
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.ENODEV):
                break
            raise
        _, opcode, unique, node = IN_HEADER.unpack_from(buffer)
        if opcode == FORGET:
            on_forget(node, struct.unpack_from("=Q", buffer, IN_HEADER.size)[0])
        elif opcode == BATCH_FORGET:
            for node, count in struct.iter_unpack("=QQ", buffer[IN_HEADER.size + 8 : length]):
                on_forget(node, count)
        elif opcode == INTERRUPT:
            if interrupts:  # otherwise the kernel sends it again with the request
                _fail(device, struct.unpack_from("=Q", buffer, IN_HEADER.size)[0], errno.EINTR)
        elif refusal and opcode not in (RELEASE, RELEASEDIR):
            _fail(device, unique, refusal)
        else:
            waiting[unique & REQUEST_MASK] = node
    return waiting


def _fail(device: int, unique: int, code: int) -> None:
    with contextlib.suppress(FileNotFoundError):
        os.write(device, OUT_HEADER.pack(OUT_HEADER.size, -code, unique))
