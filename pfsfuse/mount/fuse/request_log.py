"""The debug log: one line for each request from the kernel. `pfs debug` switches it on and off."""

import errno
import logging

from pfsfuse.mount.fuse import structs
from pfsfuse.mount.fuse.requests import Request
from pfsfuse.mount.fuse.structs import Opcode

log = logging.getLogger("pfsfuse.mount.requests")
log.setLevel(logging.INFO)
# An ioctl on any directory of the mount. It takes one of the three requests, and gives back OFF or ON.
SWITCH_IOCTL = 0xC004_50F1  # _IOWR('P', 0xF1, int)
OFF, ON, QUERY = 0, 1, 2

_NAME_AFTER = {
    **dict.fromkeys((Opcode.LOOKUP, Opcode.UNLINK, Opcode.RMDIR, Opcode.SYMLINK, Opcode.REMOVEXATTR)),
    Opcode.MKNOD: structs.MKNOD_IN,
    Opcode.MKDIR: structs.MKDIR_IN,
    Opcode.CREATE: structs.CREATE_IN,
    Opcode.LINK: structs.NUMBER,
    Opcode.RENAME: structs.NUMBER,
    Opcode.RENAME2: structs.RENAME2_IN,
    Opcode.GETXATTR: structs.GETXATTR_IN,
}
_OPCODES = {opcode.value: opcode for opcode in Opcode}


def write(request: Request, code: int, elapsed_s: float) -> None:
    """Names are quoted, so none can forge a line. The content of files is never logged."""
    opcode, details = _OPCODES.get(request.opcode), ""
    if opcode is not None and opcode in _NAME_AFTER:
        details = f" name={request.name(_NAME_AFTER[opcode]).decode(errors='backslashreplace')!r}"
    elif opcode in (Opcode.READ, Opcode.WRITE, Opcode.READDIRPLUS):
        details = " offset={1} size={2}".format(*request.fields(structs.IO_IN))
    log.info(
        "%s inode=%d%s pid=%d uid=%d: %s in %.3f ms",
        opcode.name.lower() if opcode else f"opcode {request.opcode}",
        request.node,
        details,
        request.pid,
        request.uid,
        errno.errorcode.get(code, code) if code else "ok",
        elapsed_s * 1000,
    )
