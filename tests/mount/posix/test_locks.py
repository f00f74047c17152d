"""flock and fcntl locks across mounts."""

import errno
import fcntl
import os
import signal
import struct
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.harness import wait_until
from tests.mount.tools import counters, python

FLOCK = struct.Struct("hhqqi4x")
LOCKER = """
    import fcntl, signal, sys
    def interrupted(*_):
        raise SystemExit("interrupted")
    signal.signal(signal.SIGUSR1, interrupted)
    file = open(sys.argv[1], "r+")
    getattr(fcntl, sys.argv[2])(file, fcntl.LOCK_EX)
    print("locked")
    sys.stdin.read()
"""


def probe(file, kind, start, length, command=fcntl.F_GETLK):
    found = FLOCK.unpack(fcntl.fcntl(file, command, FLOCK.pack(kind, 0, start, length, 0)))
    return found[0], found[2], found[3]


def start_waiter(path, call):
    before = counters(path)["kernel_setlkw"]
    waiter = python(LOCKER, path, call)
    wait_until(lambda: counters(path)["kernel_setlkw"] > before, "the request for the lock")
    return waiter


@pytest.fixture
def files(pair):
    (pair[0] / "f").touch()
    with (pair[0] / "f").open("r+") as first, (pair[1] / "f").open("r+") as second:
        yield first, second


def test_ranges_conflict_split_and_show(files):
    first, second = files
    fcntl.lockf(first, fcntl.LOCK_EX, 100, 0)
    fcntl.lockf(first, fcntl.LOCK_SH, 0, 200)
    fcntl.lockf(first, fcntl.LOCK_UN, 20, 40)
    assert probe(second, fcntl.F_RDLCK, 50, 0) == (fcntl.F_WRLCK, 60, 40)
    assert probe(second, fcntl.F_WRLCK, 1 << 40, 1) == (fcntl.F_RDLCK, 200, 0)
    assert probe(second, fcntl.F_WRLCK, 40, 20)[0] == fcntl.F_UNLCK
    fcntl.lockf(second, fcntl.LOCK_SH | fcntl.LOCK_NB, 10, 300)
    fcntl.flock(second, fcntl.LOCK_EX | fcntl.LOCK_NB)
    with pytest.raises(BlockingIOError):
        fcntl.lockf(second, fcntl.LOCK_SH | fcntl.LOCK_NB, 2, 39)


def test_closing_any_descriptor_ends_fcntl_locks_but_not_others(files):
    first, second = files
    fcntl.lockf(first, fcntl.LOCK_EX, 1, 0)
    probe(first, fcntl.F_WRLCK, 1, 1, fcntl.F_OFD_SETLK)
    fcntl.flock(first, fcntl.LOCK_EX)
    os.close(os.open(first.name, os.O_RDONLY))
    assert probe(second, fcntl.F_WRLCK, 0, 0) == (fcntl.F_WRLCK, 1, 1)
    with pytest.raises(BlockingIOError):
        fcntl.flock(second, fcntl.LOCK_SH | fcntl.LOCK_NB)
    first.close()
    fcntl.flock(second, fcntl.LOCK_EX)
    fcntl.lockf(second, fcntl.LOCK_EX)


@pytest.mark.parametrize("call", ["flock", "lockf"])
def test_a_waiter_gets_the_lock_of_a_killed_process(files, call):
    with python(LOCKER, files[0].name, call) as holder:
        assert holder.stdout.readline() == "locked\n"
        with start_waiter(files[1].name, call) as waiter:
            holder.kill()
            assert waiter.stdout.readline() == "locked\n"


@pytest.mark.parametrize("number", [signal.SIGUSR1, signal.SIGTERM])
@pytest.mark.parametrize("call", ["flock", "lockf"])
def test_a_signal_ends_a_wait_and_leaves_no_lock(files, call, number):
    lock = getattr(fcntl, call)
    lock(files[0], fcntl.LOCK_EX)
    with start_waiter(files[1].name, call) as waiter:
        waiter.send_signal(number)
        assert waiter.wait(timeout=30) in (1, -signal.SIGTERM)
    lock(files[0], fcntl.LOCK_UN)
    lock(files[0], fcntl.LOCK_EX | fcntl.LOCK_NB)


def test_a_deadlock_is_refused(files):
    fcntl.lockf(files[0], fcntl.LOCK_EX, 1, 0)
    before = counters(files[1].name)["kernel_setlkw"]
    program = """
        import fcntl, sys
        file = open(sys.argv[1], "r+")
        fcntl.lockf(file, fcntl.LOCK_EX, 1, 1)
        fcntl.lockf(file, fcntl.LOCK_EX, 1, 0)
    """
    with python(program, files[1].name) as other:
        wait_until(lambda: counters(files[1].name)["kernel_setlkw"] == before + 2, "the other to wait")
        os.statvfs(files[1].name)  # follows its request to the metadata server
        with pytest.raises(OSError) as refused:
            fcntl.lockf(files[0], fcntl.LOCK_EX, 1, 1)
        assert refused.value.errno == errno.EDEADLK
        fcntl.lockf(files[0], fcntl.LOCK_UN)
        assert other.wait(timeout=30) == 0


def lock_description(file, kind, start, command=fcntl.F_OFD_SETLK):
    fcntl.fcntl(file, command, FLOCK.pack(kind, 0, start, 1, 0))


LOCKS = {
    "flock": lambda file: fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB),
    "process": lambda file: fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB),
    "description": lambda file: lock_description(file, fcntl.F_WRLCK, 0),
}


@pytest.mark.parametrize("kind", LOCKS)
def test_a_lock_is_free_once_its_last_close_has_returned(pair, kind):
    """A read-ahead that is under way makes the kernel hold back the release."""
    (pair[0] / "f").write_bytes(bytes(4 << 20))
    for turn in range(12):
        with (pair[0] / "f").open("r+b", 0) as holder, (pair[1] / "f").open("r+b", 0) as waiter:
            LOCKS[kind](holder)
            os.posix_fadvise(holder.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
            os.posix_fadvise(holder.fileno(), 0, 0, os.POSIX_FADV_WILLNEED)
            holder.close()
            if turn % 2:
                assert probe(waiter, fcntl.F_WRLCK, 0, 0)[0] == fcntl.F_UNLCK
            LOCKS[kind](waiter)


def test_waits_for_description_locks_are_never_called_a_deadlock(files):
    with ThreadPoolExecutor() as threads:
        for side, file in enumerate(files):
            lock_description(file, fcntl.F_WRLCK, side)
        waits = []
        for side, file in enumerate(files):
            before = counters(file.name)["kernel_setlkw"]
            waits.append(threads.submit(lock_description, file, fcntl.F_WRLCK, 1 - side, fcntl.F_OFD_SETLKW))
            wait_until(lambda: counters(file.name)["kernel_setlkw"] > before, "the request")  # noqa: B023
            os.statvfs(file.name)  # follows it to the metadata server
        for side, file in enumerate(files):
            lock_description(file, fcntl.F_UNLCK, side)
        assert [wait.exception(30) for wait in waits] == [None, None]
