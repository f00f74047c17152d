"""A user's program, in a process of its own, that makes the calls that a test hands it.

A test must not hold a mount's descriptors itself: every command that it starts would close its copy of
them, which flushes the file and waits for any server that is away.
"""

import pickle
import select
import signal
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

PATIENCE_S = 45.0


class Program:
    def __init__(self) -> None:
        command = [sys.executable, "-I", "-S", __file__]
        self.process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)

    def __call__(self, function: Callable[..., Any], *arguments: object) -> Any:
        """`function` must come from the standard library."""
        self.start(function, *arguments)
        return self.result()

    def start(self, function: Callable[..., Any], *arguments: object) -> None:
        pickle.dump((function, arguments), self.process.stdin)
        self.process.stdin.flush()

    def finishes_within(self, timeout_s: float) -> bool:
        return bool(select.select([self.process.stdout], [], [], timeout_s)[0])

    def result(self) -> Any:
        assert self.finishes_within(PATIENCE_S), "the call hangs"
        result = pickle.load(self.process.stdout)
        if isinstance(result, Exception):
            raise result
        return result

    def errno_of(self, function: Callable[..., Any], *arguments: object) -> int | None:
        try:
            self(function, *arguments)
        except OSError as error:
            return error.errno
        return None

    def is_waiting_for_a_mount(self) -> bool:
        return (
            Path(f"/proc/{self.process.pid}/wchan").read_text().startswith(("request_wait", "fuse", "__fuse"))
        )

    def interrupt(self) -> None:
        """Send a signal whose handler lets the call end with InterruptedError."""
        self.process.send_signal(signal.SIGUSR1)

    def kill(self) -> None:
        self.process.kill()
        self.process.wait(PATIENCE_S)
        self.process.stdin.close()
        self.process.stdout.close()


def _raise_interrupted(*_: object) -> None:
    raise InterruptedError


def _obey() -> None:
    signal.signal(signal.SIGUSR1, _raise_interrupted)
    while sys.stdin.buffer.peek(1):
        function, arguments = pickle.load(sys.stdin.buffer)
        try:
            result = function(*arguments)
        except Exception as error:
            result = error
        pickle.dump(result, sys.stdout.buffer)
        sys.stdout.buffer.flush()


if __name__ == "__main__":
    _obey()
