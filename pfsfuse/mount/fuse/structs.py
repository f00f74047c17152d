"""The FUSE wire format, as in the kernel's include/uapi/linux/fuse.h. Fields that we ignore are padding."""

import mmap
import stat
from enum import IntEnum, IntFlag
from struct import Struct

from pfsfuse.protocol.attributes import Attributes

PAGE = mmap.PAGESIZE
BILLION = 1_000_000_000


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
    INIT = 26
    OPENDIR = 27
    RELEASEDIR = 29
    FSYNCDIR = 30
    GETLK = 31
    SETLK = 32
    SETLKW = 33
    CREATE = 35
    INTERRUPT = 36
    IOCTL = 39
    BATCH_FORGET = 42
    FALLOCATE = 43
    READDIRPLUS = 44
    RENAME2 = 45
    LSEEK = 46
    COPY_FILE_RANGE = 47
    TMPFILE = 51
    STATX = 52


class Feature(IntFlag):
    """The flags of INIT that the mount asks for. The write-back cache is left out on purpose."""

    ASYNC_READ = 1 << 0
    POSIX_LOCKS = 1 << 1
    ATOMIC_O_TRUNC = 1 << 3
    EXPORT_SUPPORT = 1 << 4  # file handles: the kernel may look up "." and ".."
    BIG_WRITES = 1 << 5
    DONT_MASK = 1 << 6  # a default access control list overrides the umask
    FLOCK_LOCKS = 1 << 10
    AUTO_INVAL_DATA = 1 << 12  # each read checks the attributes' timeout, and so the lease
    READDIRPLUS = 1 << 13
    ASYNC_DIO = 1 << 15
    PARALLEL_DIROPS = 1 << 18
    POSIX_ACL = 1 << 20
    MAX_PAGES = 1 << 22
    CACHE_SYMLINKS = 1 << 23
    HANDLE_KILLPRIV_V2 = 1 << 28  # spares a getxattr before each write
    SETXATTR_EXT = 1 << 29
    INIT_EXT = 1 << 30
    DIRECT_IO_ALLOW_MMAP = 1 << 36


IN_HEADER = Struct("=4xIQQIII4x")  # opcode, unique, node id, uid, gid, thread
OUT_HEADER = Struct("=IiQ")  # length, negated errno or notification code, unique

INIT_IN = Struct("=4xIIII")  # minor version, read-ahead, flags, upper flags
FORGET_ONE, BATCH_FORGET_IN = Struct("=QQ"), Struct("=I4x")
NUMBER = Struct("=Q")  # a file handle, a node id, a count or a request's unique
MKNOD_IN = Struct("=III4x")  # mode, device, umask
MKDIR_IN = Struct("=II")  # mode, umask
RENAME2_IN = Struct("=QI4x")  # new parent, flags
OPEN_IN = Struct("=II")  # the file's flags, the request's
CREATE_IN = Struct("=IIII")  # the file's flags, mode, umask, the request's flags
IO_IN = Struct("=QQII8xI4x")  # handle, offset, size, the request's flags, the file's
FLUSH_IN = Struct("=Q8xQ")  # handle, lock owner
# Which fields count, handle, size, atime, mtime, their nanoseconds, mode, uid, gid.
SETATTR_IN = Struct("=I4xQQ8xqq8xII4xI4xII4x")
GETXATTR_IN = Struct("=I4x")  # the room for the reply; 0 asks for its size
SETXATTR_IN, SETXATTR_EXT_IN = Struct("=II"), Struct("=III4x")  # size, flags, the request's flags
IOCTL_IN = Struct("=12xI8xII")  # command, bytes in, bytes out

SET_MODE, SET_UID, SET_GID, SET_SIZE, SET_ATIME, SET_MTIME, SET_HANDLE, SET_ATIME_NOW, SET_MTIME_NOW = (
    1 << bit for bit in range(9)
)
SETATTR_KILL_PRIVILEGES, OPEN_KILL_PRIVILEGES, SETXATTR_KILL_SETGID = 1 << 11, 1, 1
WRITE_MAPPED, IO_DIRECT, WRITE_KILL_PRIVILEGES = 1, 2, 4

# Major and minor version, read-ahead, flags, background limits, largest write, time step, pages, upper flags.
INIT_OUT = Struct("=IIIIHHIIH2xI28x")
OPEN_OUT = Struct("=QI4x")  # handle, and these flags:
OPEN_DIRECT_IO, OPEN_KEEP_CACHE = 1, 2
SIZE_OUT = Struct("=I4x")  # of a write or an extended attribute
IOCTL_OUT = bytes(16)
DIRENT = Struct("=QQII")  # inode number, the next entry's offset, the name's length, type
# Each of these two is followed by ATTRIBUTES.
ENTRY_OUT = Struct("=QQQQII")  # node id, generation, the name's and attributes' timeouts, their nanoseconds
ATTR_OUT = Struct("=QI4x")  # timeout
ATTRIBUTES = Struct("=QQQqqqIIIIIIIII4x")
NO_ATTRIBUTES = bytes(ATTRIBUTES.size)
NO_ENTRY = bytes(ENTRY_OUT.size) + NO_ATTRIBUTES
STATX = Struct("=II8xIIIH2xQQQ8xqI4xqI4xqI4xqI4xII120x")
STATX_BASIC_AND_BIRTH = 0xFFF


def pack_attributes(known: Attributes) -> bytes:
    accessed, modified, changed = known.accessed, known.modified, known.changed
    size, blocks, block_size = known.size, 0, 0
    if recipe := known.recipe:
        block_size = recipe.block_size
        blocks = min((known.blocks + known.shared) * block_size, size + -size % PAGE) >> 9
    elif stat.S_ISDIR(known.mode):
        size, blocks = PAGE, PAGE >> 9
    return ATTRIBUTES.pack(
        known.ino,
        size,
        blocks,
        accessed // BILLION,
        modified // BILLION,
        changed // BILLION,
        accessed % BILLION,
        modified % BILLION,
        changed % BILLION,
        known.mode,
        known.nlink,
        known.uid,
        known.gid,
        known.device,
        block_size,
    )


def attributes_reply(known: Attributes, timeout_s: float) -> bytes:
    return ATTR_OUT.pack(int(timeout_s), int(timeout_s % 1 * BILLION)) + pack_attributes(known)


def entry_header(node_id: int, name_s: float, attributes_s: float, generation: int = 0) -> bytes:
    """A node id of 0 says that there is no such name."""
    name_ns, attributes_ns = int(name_s % 1 * BILLION), int(attributes_s % 1 * BILLION)
    return ENTRY_OUT.pack(node_id, generation, int(name_s), int(attributes_s), name_ns, attributes_ns)


def statx_reply(getattr_reply: bytes, created_ns: int) -> bytes:
    """The same answer as to a GETATTR, with the birth time."""
    fields = ATTRIBUTES.unpack_from(getattr_reply, ATTR_OUT.size)
    ino, size, blocks, atime, mtime, ctime, atime_ns, mtime_ns, ctime_ns = fields[:9]
    mode, nlink, uid, gid, device, block_size = fields[9:]
    times = atime, atime_ns, *divmod(created_ns, BILLION), ctime, ctime_ns, mtime, mtime_ns
    major, minor = device >> 8 & 0xFFF, device & 0xFF | device >> 12 & 0xFFF00
    statx = STATX.pack(
        STATX_BASIC_AND_BIRTH, block_size, nlink, uid, gid, mode, ino, size, blocks, *times, major, minor
    )
    return getattr_reply[: ATTR_OUT.size] + bytes(16) + statx
