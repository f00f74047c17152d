"""Stores into shared mappings on behalf of a writer, in a child process for each request.

A page fault would stop every thread of the writers' own process, and one that fails would kill it.
"""

import contextlib
import errno
import fcntl
import mmap
import os
import pickle
import signal
import subprocess
import sys

WORD_BYTES = 8  # one aligned store, which no write-back can tear


class Mapper:
    """Start it before any file of a mount is open: a new process closes its copies, which flushes them."""

    def __init__(self) -> None:
        command = [sys.executable, "-I", "-S", __file__]
        self._process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)

    def store(self, home: int, name: str, words: dict[int, int]) -> None:
        """Put each word at its offset, then msync and close."""
        self._ask(home, name, words)

    def increment(self, home: int, name: str) -> int:
        """Add one to the file's first word under an exclusive lock. Returns the new value."""
        return self._ask(home, name, None)

    def _ask(self, home: int, name: str, words: dict[int, int] | None) -> int:
        pickle.dump((f"/proc/{os.getpid()}/fd/{home}/{name}", words), self._process.stdin)
        self._process.stdin.flush()
        result = pickle.load(self._process.stdout)
        if isinstance(result, Exception):
            raise result
        return result


def _work(path: str, words: dict[int, int] | None) -> int:
    descriptor, count = os.open(path, os.O_RDWR), 0
    try:
        if words is None:
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        with mmap.mmap(descriptor, 0) as mapping, memoryview(mapping) as view, view.cast("Q") as cells:
            if words is None:
                cells[0] = count = cells[0] + 1
            for offset, word in (words or {}).items():
                cells[offset // WORD_BYTES] = word
            mapping.flush()
            # The mapping has a descriptor of its own, and whatever closing that one reports is dropped.
            os.fsync(descriptor)
    finally:
        os.close(descriptor)
    return count


def _in_a_child(path: str, words: dict[int, int] | None) -> bytes:
    reader, writer = os.pipe()
    if not (child := os.fork()):
        try:
            result = _work(path, words)
        except Exception as error:
            result = error
        os.write(writer, pickle.dumps(result))
        os._exit(0)
    os.close(writer)
    with open(reader, "rb") as pipe:
        answer = pipe.read()
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    if status == -signal.SIGBUS:
        return pickle.dumps(OSError(errno.EIO, "a page fault ended in SIGBUS"))
    return answer or pickle.dumps(RuntimeError(f"the child ended with status {status}"))


if __name__ == "__main__":
    with contextlib.suppress(EOFError, BrokenPipeError):
        while True:
            os.write(sys.stdout.fileno(), _in_a_child(*pickle.load(sys.stdin.buffer)))
