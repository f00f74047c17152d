"""Mappings that may be longer than their file, children that may die of them, and writes with flags."""

import ctypes
import mmap
import os
import pickle
import signal

MS_SYNC, RWF_APPEND, RWF_NOAPPEND = 4, 0x10, 0x20
_libc = ctypes.CDLL(None, use_errno=True)
_libc.mmap.restype = ctypes.c_void_p
_libc.mmap.argtypes = [ctypes.c_void_p, ctypes.c_size_t, *[ctypes.c_int] * 3, ctypes.c_long]


class Mapping:
    def __init__(self, descriptor, length, protection=mmap.PROT_READ | mmap.PROT_WRITE):
        self._at, self._length = _libc.mmap(None, length, protection, mmap.MAP_SHARED, descriptor, 0), length
        assert self._at != ctypes.c_void_p(-1).value, os.strerror(ctypes.get_errno())

    def load(self, offset, length):
        return ctypes.string_at(self._at + offset, length)

    def store(self, offset, data):
        ctypes.memmove(self._at + offset, data, len(data))

    def sync(self):
        if _libc.msync(ctypes.c_void_p(self._at), ctypes.c_size_t(self._length), MS_SYNC):
            raise OSError(ctypes.get_errno(), "msync")

    def close(self):
        _libc.munmap(ctypes.c_void_p(self._at), ctypes.c_size_t(self._length))


def write_with(flags, descriptor, data, offset=0):
    """`os.pwritev` takes no flags in portable builds of Python."""
    vector = (ctypes.c_void_p * 2)(ctypes.cast(data, ctypes.c_void_p), len(data))
    if (count := _libc.pwritev2(descriptor, vector, 1, ctypes.c_long(offset), flags)) < 0:
        raise OSError(ctypes.get_errno(), "pwritev2")
    return count


def together(*jobs):
    """Run each in a child. Returns their results, or the signals that killed them; raises their errors."""
    children = []
    for job in jobs:
        reading, writing = os.pipe()
        if not (pid := os.fork()):
            try:
                signal.signal(signal.SIGBUS, signal.SIG_DFL)
                try:
                    result = job()
                except BaseException as error:
                    result = error
                with open(writing, "wb") as pipe:
                    pickle.dump(result, pipe)
            finally:
                os._exit(0)
        os.close(writing)
        children.append((pid, reading))
    results = []
    for pid, reading in children:
        with open(reading, "rb") as pipe:
            said = pipe.read()
        status = os.waitpid(pid, 0)[1]
        results.append(signal.Signals(os.WTERMSIG(status)) if os.WIFSIGNALED(status) else pickle.loads(said))
    for result in results:
        if isinstance(result, BaseException):
            raise result
    return results


def in_child(job):
    return together(job)[0]
