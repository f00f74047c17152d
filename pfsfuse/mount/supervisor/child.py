"""One daemon, as its supervisor sees it."""

import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

from pfsfuse.mount.supervisor import messages
from pfsfuse.system import mount_calls

MODULE = "pfsfuse.mount.daemon"
LAST_WORDS_BYTES = 2000


class Child:
    """A new interpreter, and so whatever version is installed now."""

    def __init__(
        self, config_path: Path, mount_point: Path, start: messages.Start, descriptors: list[int]
    ) -> None:
        self.settings = start.settings
        self.started_at = time.monotonic()
        self.is_serving = self.has_handed_over = False
        self.failure = ""  # why it said that it ends
        self.metadata_socket: socket.socket | None = None
        self.channel, theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        self.channel.setblocking(False)
        messages.send(self.channel, start, descriptors)
        # An interpreter that cannot start, or crashes, says why only on standard error.
        self._errors = None if start.settings.foreground else mount_calls.memory_file("pfsfuse errors")
        with theirs:
            command = [sys.executable, "-P", "-m", MODULE, str(config_path), str(mount_point)]
            self.process = subprocess.Popen(command, stdin=theirs.fileno(), stderr=self._errors, cwd="/")

    @property
    def is_dead(self) -> bool:
        """A killed daemon lingers while one of its threads waits in the kernel for a request to be answered.

        It cannot be reaped then, and its descriptors stay open. Only its main thread shows that it died.
        """
        if self.process.poll() is not None or self.has_handed_over:
            return True
        try:
            return Path(f"/proc/{self.process.pid}/stat").read_bytes().rpartition(b")")[2].split()[0] == b"Z"
        except OSError:
            return False

    def describe_end(self) -> str:
        status = self.process.poll()
        if status is None:
            how = "was killed"
        else:
            how = f"exited with status {status}" if status >= 0 else f"died ({signal.strsignal(-status)})"
        return ": ".join(filter(None, [f"the daemon {self.process.pid} {how}", self.last_words()]))

    def last_words(self) -> str:
        if self.failure or self._errors is None:
            return self.failure
        start = max(0, os.fstat(self._errors).st_size - LAST_WORDS_BYTES)
        return " ".join(os.pread(self._errors, LAST_WORDS_BYTES, start).decode(errors="replace").split())

    def dismiss(self) -> None:
        """For a standby that is not needed after all. It exits when it finds its channel closed."""
        if self.metadata_socket:
            self.metadata_socket.close()
        self.close()

    def close(self) -> None:
        self.channel.close()
        if self._errors is not None:
            os.close(self._errors)
            self._errors = None
