"""Server programs as processes: their command line, and starting, finding and stopping them."""

import contextlib
import os
import select
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from pfsfuse.errors import UserError
from pfsfuse.system import sd_notify, syscalls
from pfsfuse.system.logs import MAX_LOG_BYTES

START_TIMEOUT_S = 60.0
STOP_TIMEOUT_S = 15.0
KILL_TIMEOUT_S = 5.0

Kind = Literal["metadata", "fileserver"]


def server_command(kind: Kind, config: Path, name: str, flags: Sequence[str] = ()) -> list[str]:
    # -P: a directory called "pfsfuse" in the working directory must not shadow the package.
    return [sys.executable, "-P", "-m", f"pfsfuse.servers.{kind}", str(config), name, *flags]


@dataclass(frozen=True, slots=True)
class Daemon:
    """A server in the background, known by its files in the directory `run` beside the configuration."""

    kind: Kind
    config: Path
    name: str

    def file(self, suffix: str) -> Path:
        return self.config.parent / "run" / f"{self.name}.{suffix}"

    def is_running(self) -> bool:
        with self.process() as process:
            return process is not None

    @contextlib.contextmanager
    def process(self) -> Iterator[int | None]:
        """A pidfd of the live server, through which no signal can reach a stranger that took its id."""
        try:
            pid = int(self.file("pid").read_text())
            process = syscalls.pidfd_open(pid)
        except (OSError, ValueError):
            yield None
            return
        try:
            yield process if self._is_mine(pid, process) else None
        finally:
            os.close(process)

    def _is_mine(self, pid: int, process: int) -> bool:
        try:
            words = os.fsdecode(Path(f"/proc/{pid}/cmdline").read_bytes()).split("\0")
        except OSError:
            return False
        if words == [""]:
            # A zombie, or dying: its port and its directory's lock are free only when it has gone.
            _exits_within(process, KILL_TIMEOUT_S)
            return False
        # Release 0.1 ran its servers as `servers.KIND`, and they must still be found to be stopped.
        modules = f"pfsfuse.servers.{self.kind}", f"servers.{self.kind}"
        return any(words[1:6] == ["-P", "-m", module, str(self.config), self.name] for module in modules)


def start(daemons: Mapping[Daemon, Sequence[str]]) -> dict[Daemon, str | None]:
    """Start them at once, each with its flags. Returns for each why it does not serve, or None if it does."""
    deadline = time.monotonic() + START_TIMEOUT_S
    with contextlib.ExitStack() as stack:
        launches = {
            daemon: stack.enter_context(contextlib.closing(_Launch(daemon, flags)))
            for daemon, flags in daemons.items()
        }
        return {daemon: launch.outcome(deadline) for daemon, launch in launches.items()}


def stop(daemons: Sequence[Daemon]) -> None:
    """Ask them all to stop, and kill those that do not."""
    with contextlib.ExitStack() as stack:
        alive = {d: process for d in daemons if (process := stack.enter_context(d.process())) is not None}
        # SIGCONT, because a stopped process would not see the request.
        rounds = (((signal.SIGTERM, signal.SIGCONT), STOP_TIMEOUT_S), ((signal.SIGKILL,), KILL_TIMEOUT_S))
        for signals, timeout_s in rounds:
            for process in alive.values():
                with contextlib.suppress(ProcessLookupError):
                    for number in signals:
                        syscalls.pidfd_send_signal(process, number)
            deadline = time.monotonic() + timeout_s
            alive = {d: p for d, p in alive.items() if not _exits_within(p, deadline - time.monotonic())}
    if alive:
        raise UserError(f"{', '.join(daemon.name for daemon in alive)} did not stop, even when killed")
    for daemon in daemons:
        daemon.file("pid").unlink(missing_ok=True)


def _exits_within(process: int, timeout_s: float) -> bool:
    return bool(select.select([process], [], [], max(timeout_s, 0))[0])


class _Launch:
    """A server between its start and its announcement. Closing kills it unless it has announced."""

    def __init__(self, daemon: Daemon, flags: Sequence[str]) -> None:
        self._daemon = daemon
        self._ready = False
        self._channel = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self._channel.bind("")  # the kernel picks an abstract name
        address = "@" + self._channel.getsockname()[1:].decode()
        log = daemon.file("log")
        if log.exists() and log.stat().st_size > MAX_LOG_BYTES:
            log.replace(daemon.file("log.1"))
        with log.open("ab") as output:
            self._log_offset = output.tell()
            self._child = subprocess.Popen(
                server_command(daemon.kind, daemon.config, daemon.name, flags),
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                cwd="/",
                env=os.environ | {sd_notify.VARIABLE: address},
                start_new_session=True,
            )
        try:
            self._process = syscalls.pidfd_open(self._child.pid)
        except OSError as error:
            self._child.kill()  # without a pid file nothing could stop it later
            raise UserError(f"cannot watch {daemon.name}: pidfd_open: {error.strerror}") from None
        daemon.file("pid").write_text(f"{self._child.pid}\n")

    def outcome(self, deadline: float) -> str | None:
        watched = [self._process, self._channel.fileno()]
        while events := select.select(watched, [], [], max(deadline - time.monotonic(), 0))[0]:
            if self._process in events:
                return self._last_words()
            if sd_notify.READY in self._channel.recv(4096).splitlines():
                self._ready = True
                return None
        return f"not serving after {START_TIMEOUT_S:.0f} s; see {self._daemon.file('log')}"

    def _last_words(self) -> str:
        with self._daemon.file("log").open("rb") as log:
            log.seek(self._log_offset)
            lines = log.read().decode(errors="replace").strip().splitlines()
        return lines[-1] if lines else f"exited with status {self._child.wait(KILL_TIMEOUT_S)}"

    def close(self) -> None:
        if not self._ready:
            self._child.kill()
            _exits_within(self._process, KILL_TIMEOUT_S)
            self._daemon.file("pid").unlink(missing_ok=True)
        os.close(self._process)
        self._channel.close()
