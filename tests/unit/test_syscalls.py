"""The Linux calls that are made through the C library."""

import errno
import os
import signal
import subprocess
import sys

import pytest

from pfsfuse.system import syscalls

FAR = 5 << 30  # positions have 64 bits


def test_a_read_from_memory_fills_the_buffer_or_stops_at_the_end(tmp_path):
    buffer = bytearray(b"......")
    with (tmp_path / "f").open("w+b") as file:
        os.pwrite(file.fileno(), b"abcdef", FAR)
        try:
            assert syscalls.read_from_memory(file.fileno(), memoryview(buffer)[1:4], FAR + 1) == 3
        except OSError as error:
            if error.errno == errno.EOPNOTSUPP:
                pytest.skip("this file system cannot tell what is in memory")
            raise
        assert buffer == b".bcd.."
        assert syscalls.read_from_memory(file.fileno(), buffer, FAR + 4) == 2
        assert buffer == b"efcd.."
        assert syscalls.read_from_memory(file.fileno(), bytearray(), FAR) == 0


def test_a_read_from_memory_does_not_wait():
    reading, writing = os.pipe()
    with open(reading, "rb"), open(writing, "wb"), pytest.raises(OSError) as raised:
        syscalls.read_from_memory(reading, bytearray(1), -1)
    assert raised.value.errno in (errno.EAGAIN, errno.EOPNOTSUPP)


def test_a_copy_takes_both_positions(tmp_path):
    with (tmp_path / "from").open("w+b") as source, (tmp_path / "to").open("w+b") as target:
        os.pwrite(source.fileno(), b"abcdef", FAR)
        assert syscalls.copy_file_range(source.fileno(), target.fileno(), 100, FAR + 2, 1) == 4
        assert target.read() == b"\0cdef"


def test_a_pidfd_signals_its_process_and_no_later_one():
    with subprocess.Popen([sys.executable, "-c", "input()"], stdin=subprocess.PIPE) as child:
        process = syscalls.pidfd_open(child.pid)
        try:
            syscalls.pidfd_send_signal(process, signal.SIGTERM)
            assert child.wait(10) == -signal.SIGTERM
            with pytest.raises(ProcessLookupError):
                syscalls.pidfd_send_signal(process, signal.SIGTERM)
        finally:
            os.close(process)
