"""`python -m tests.bench.null_fs DIR`: a pyfuse3 file system that does nothing, with stock settings.

In DIR/new names can be created and removed. In DIR/old every name exists: "big" is endless, and the
others have one page. Writes are dropped and reads give zeros.
"""

import errno
import itertools
import stat
import sys

import pyfuse3
import trio

NEW, OLD, BIG = 2, 3, 4
ZEROS = bytes(1 << 20)


def attributes(ino: int, size: int = 0) -> pyfuse3.EntryAttributes:
    entry = pyfuse3.EntryAttributes()
    entry.st_ino, entry.st_size = ino, 1 << 40 if ino == BIG else size
    entry.st_mode = (stat.S_IFDIR if ino <= OLD else stat.S_IFREG) | 0o777
    entry.entry_timeout = entry.attr_timeout = 3600
    return entry


class NullFileSystem(pyfuse3.Operations):
    def __init__(self) -> None:
        super().__init__()
        self._inos = itertools.count(BIG + 1)
        self._created = {}  # the kernel may forget a name at any time

    async def lookup(self, parent, name, ctx):
        if parent == OLD:
            return attributes(BIG if name.startswith(b"big") else next(self._inos), 4096)
        if parent == NEW and name in self._created:
            return attributes(self._created[name])
        if parent == NEW or name not in (b"new", b"old"):
            raise pyfuse3.FUSEError(errno.ENOENT)
        return attributes(NEW if name == b"new" else OLD)

    async def getattr(self, ino, ctx):
        return attributes(ino, 4096)

    async def create(self, parent, name, mode, flags, ctx):
        self._created[name] = next(self._inos)
        return pyfuse3.FileInfo(), attributes(self._created[name])

    async def open(self, ino, flags, ctx):
        return pyfuse3.FileInfo(keep_cache=False)

    async def read(self, handle, offset, size):
        return memoryview(ZEROS)[:size]

    async def write(self, handle, offset, data):
        return len(data)

    async def release(self, handle):
        pass

    async def unlink(self, parent, name, ctx):
        del self._created[name]


if __name__ == "__main__":
    pyfuse3.init(NullFileSystem(), sys.argv[1], {"fsname=null"})
    trio.run(pyfuse3.main, 4)
