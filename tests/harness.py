"""Real clusters and real mounts for tests, driven through the `pfs` command as a user would."""

import contextlib
import os
import re
import select
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from pfsfuse.config import Config, load_config
from pfsfuse.system import syscalls

ROOT = Path(__file__).parent.parent
COMMAND_TIMEOUT_S = 90.0
EXIT_TIMEOUT_S = 15.0

# What the logs say when a mount's daemon is killed and its supervisor replaces it.
DAEMON_DEATHS = (
    r"the daemon \d+ (died|was killed).*; starting another",
    "may have been lost with the last daemon",
    "were lost with the mount's daemon",
)

_DAEMON_MODULE = b"pfsfuse.mount.daemon"
_COMPLAINT = re.compile(r"^\S+ \S+ (WARNING|ERROR|CRITICAL) |^Traceback ")


def pfs(
    *arguments: object, check: bool = True, timeout_s: float = COMMAND_TIMEOUT_S, cwd: Path | None = None
) -> subprocess.CompletedProcess[str]:
    """Run `pfs`. Unless `check` is off, it must succeed."""
    command = [sys.executable, "-P", "-m", "pfsfuse", *map(str, arguments)]
    result = subprocess.run(
        command, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=timeout_s, cwd=cwd
    )
    if check and result.returncode != 0:
        raise AssertionError(f"pfs {command[4:]} exited {result.returncode}:\n{result.stdout}{result.stderr}")
    return result


def refusal(*arguments: object, cwd: Path | None = None) -> str:
    """Run `pfs`, which must fail with exactly one line. Returns that line."""
    result = pfs(*arguments, check=False, cwd=cwd)
    assert result.returncode > 0, f"exit status {result.returncode}: {result.stdout}"
    assert len(result.stderr.splitlines()) == 1, result.stderr
    return result.stderr.strip()


def wait_until(condition: Callable[[], object], what: str, timeout_s: float = 10.0) -> None:
    deadline = time.monotonic() + timeout_s
    while not condition():
        assert time.monotonic() < deadline, f"waited {timeout_s} s for {what}"
        time.sleep(0.02)


def why_mounting_fails() -> str | None:
    if not os.access("/dev/fuse", os.R_OK | os.W_OK):
        return "/dev/fuse is missing or closed to this user"
    return None


def is_mounted(path: Path) -> bool:
    """Asks the mount table, since a `stat` would hang on a frozen mount and fail on a dead one."""
    escaped = re.sub(r"[ \t\n\\]", lambda match: f"\\{ord(match[0]):03o}", str(path))
    table = Path("/proc/self/mounts").read_text(errors="surrogateescape")
    return any(line.split(" ")[1] == escaped for line in table.splitlines())


@dataclass(frozen=True)
class Process:
    """A server or a mount's daemon."""

    pid: int

    def freeze(self) -> None:
        os.kill(self.pid, signal.SIGSTOP)
        status = Path(f"/proc/{self.pid}/status")
        wait_until(lambda: "State:\tT" in status.read_text(), f"process {self.pid} to freeze")

    def thaw(self) -> None:
        self.send(signal.SIGCONT)

    def send(self, number: int) -> None:
        with contextlib.suppress(ProcessLookupError):
            os.kill(self.pid, number)

    def kill(self, number: int = signal.SIGKILL) -> None:
        """Returns once the process has gone, and its ports and locks with it."""
        self.send(number)
        assert self.exits_within(EXIT_TIMEOUT_S), f"process {self.pid} outlived signal {number}"

    def exits_within(self, timeout_s: float) -> bool:
        try:
            descriptor = syscalls.pidfd_open(self.pid)
        except ProcessLookupError:
            return True
        try:
            return bool(select.select([descriptor], [], [], timeout_s)[0])
        finally:
            os.close(descriptor)


@dataclass(frozen=True)
class Mount:
    """Usable as a path: `mount / "name"`, `os.listdir(mount)`."""

    path: Path
    log: Path

    def __fspath__(self) -> str:
        return str(self.path)

    def __str__(self) -> str:
        return str(self.path)

    def __truediv__(self, name: str | Path) -> Path:
        return self.path / name

    @property
    def pid(self) -> int:
        return self.daemon.pid

    @property
    def daemon(self) -> Process:
        """To freeze, thaw or signal. After `kill_daemon` it is the successor, which may not serve yet."""
        found: list[Process] = []
        wait_until(lambda: found.extend(self._processes(daemons=True)) or found, f"a daemon of {self.path}")
        return found[0]

    @property
    def supervisor(self) -> Process:
        (supervisor,) = self._processes(daemons=False)
        return supervisor

    def kill_daemon(self) -> None:
        """Kill only the daemon, so that the supervisor replaces it. Allow `DAEMON_DEATHS` in the logs."""
        daemon = self.daemon
        daemon.send(signal.SIGKILL)
        wait_until(lambda: not _arguments(Path(f"/proc/{daemon.pid}")), f"process {daemon.pid} to die")

    def unmount(self) -> None:
        """Returns once its processes have exited. If that fails it raises, and leaves no mount even so."""
        daemons = self._processes()
        try:
            for daemon in daemons:
                daemon.thaw()
            if is_mounted(self.path):
                # Descriptors that a test left open must not keep the mount of a dead daemon.
                result = self._fusermount("-u" if daemons else "-uz")
                assert result.returncode == 0, result.stderr
            for daemon in daemons:
                assert daemon.exits_within(EXIT_TIMEOUT_S), f"the daemon of {self.path} outlived its mount"
        finally:
            self.kill()

    def kill(self) -> None:
        """Kill the supervisor and the daemon, as the crash of a machine would, and take the mount away."""
        daemons = self._processes()
        for daemon in daemons:
            daemon.send(signal.SIGSTOP)  # first all of them, so that none sees the death of another
        daemons = list(dict.fromkeys(daemons + self._processes()))
        for daemon in daemons:
            daemon.send(signal.SIGKILL)
        if is_mounted(self.path):
            if not all(daemon.exits_within(1) for daemon in daemons):
                self._abort_requests()
            self._fusermount("-uz")
        for daemon in daemons:
            daemon.kill()

    def _abort_requests(self) -> None:
        """A thread of the daemon may wait in the kernel for a request that only the daemon could answer."""
        command = ["umount", "--force", "--no-canonicalize", str(self.path)]
        subprocess.run(command, capture_output=True, timeout=EXIT_TIMEOUT_S)  # it aborts them even if busy

    def _fusermount(self, flags: str) -> subprocess.CompletedProcess[str]:
        command = ["fusermount3", flags, str(self.path)]
        return subprocess.run(command, capture_output=True, text=True, timeout=EXIT_TIMEOUT_S)

    def _processes(self, *, daemons: bool | None = None) -> list[Process]:
        """The daemons of this mount point, and the supervisor, which holds the FUSE device and is none."""
        found = {}
        for process in Path("/proc").glob("[0-9]*"):
            if os.fsencode(self.path) in (arguments := _arguments(process)):
                # A supervisor's own arguments may name the mount point by a relative path.
                is_daemon = _DAEMON_MODULE in arguments
                other = _parent(process) if is_daemon else process
                found |= {process: True} if is_daemon else {}
                if "/dev/fuse" in _open_files(other):
                    found[other] = False
        return [Process(int(process.name)) for process, kind in found.items() if daemons in (None, kind)]


def _arguments(process: Path) -> list[bytes]:
    try:
        return (process / "cmdline").read_bytes().split(b"\0")[:-1]
    except OSError:
        return []


def _parent(process: Path) -> Path:
    try:
        return Path("/proc", (process / "stat").read_bytes().rpartition(b")")[2].split()[1].decode())
    except OSError:
        return Path("/proc/0")


def _open_files(process: Path) -> Iterator[str]:
    with contextlib.suppress(OSError):
        for descriptor in (process / "fd").iterdir():
            with contextlib.suppress(OSError):
                yield os.readlink(descriptor)


class Cluster:
    """A cluster from `pfs up`, as a context manager.

    Leaving it unmounts, starts what is down, runs `pfs fsck`, stops everything, and fails on any
    warning or error in a log that `expect_log` did not allow. A test that leaves damage behind
    on purpose sets `fsck_at_exit` to False.
    """

    def __init__(self, directory: Path, servers: int = 3, settings: Mapping[str, object] = {}) -> None:
        self.directory = directory.resolve()
        self.config_path = self.directory / "pfs.toml"
        self.file_servers = [f"fileserver-{number}" for number in range(servers)]
        self.mounts: list[Mount] = []
        self.fsck_at_exit = True
        self._settings = settings
        self._expected: list[re.Pattern[str]] = []
        self._expected_throughout: list[re.Pattern[str]] = []
        self._checked_bytes: dict[int, int] = {}  # by inode, which follows a log through rotation

    def __enter__(self) -> Self:
        try:
            self.up(self._settings)
        except BaseException:
            pfs("down", self.directory, check=False)
            raise
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        # Last in, first out; every step runs even when an earlier one fails.
        with contextlib.ExitStack() as steps:
            if kind is None:
                steps.callback(self.check_logs)
            steps.callback(self.down)
            if kind is None and self.fsck_at_exit:
                steps.callback(self.fsck)
            for mount in self.mounts:
                steps.callback(mount.unmount)
            steps.callback(self.revive, restart=kind is None and self.fsck_at_exit)

    @property
    def config(self) -> Config:
        return load_config(self.config_path)

    pfs = staticmethod(pfs)

    def up(self, settings: Mapping[str, object] = {}) -> None:
        """Start every server that is down."""
        first = [] if self.config_path.exists() else [f"--servers={len(self.file_servers)}"]
        pfs("up", self.directory, *first, *(f"--set={pair}" for pair in _pairs(settings)))

    def down(self) -> None:
        pfs("down", self.directory)

    def fsck(self) -> None:
        pfs("fsck", self.config_path)

    def pid(self, name: str) -> int:
        """`name` is "metadata", "fileserver-0" and so on."""
        return int((self.directory / "run" / f"{name}.pid").read_text())

    def is_running(self, name: str) -> bool:
        try:
            return os.fsencode(self.config_path) in _arguments(Path(f"/proc/{self.pid(name)}"))
        except (FileNotFoundError, ValueError):
            return False

    def kill(self, name: str, number: int = signal.SIGKILL) -> None:
        self._server(name).kill(number)

    def freeze(self, name: str) -> None:
        self._server(name).freeze()

    def thaw(self, name: str) -> None:
        self._server(name).thaw()

    def restart(self, name: str) -> None:
        """Kill the server if it runs, and start it. Other servers that are down stay down."""
        if self.is_running(name):
            self.kill(name)
        pfs("up", self.directory, "--only", name)

    def mount(self, options: str | Mapping[str, object] = "", at: Mount | None = None) -> Mount:
        """A new mount, or `at` once more. `options` is "ro,cache_size=8MiB" or {"cache_size": "8MiB"}."""
        mount = at or self.mount_point()
        words = [options] if isinstance(options, str) else _pairs(options)
        pfs("mount", self.config_path, mount, "-o", ",".join(filter(None, [f"log_file={mount.log}", *words])))
        return mount

    def mount_point(self) -> Mount:
        """An empty directory that is unmounted at exit, for a test that mounts it in a way of its own."""
        name = f"mount-{len(self.mounts)}"
        mount = Mount(self.directory / name, self.directory / "run" / f"{name}.log")
        mount.path.mkdir()
        self.mounts.append(mount)
        return mount

    def crash(self, mount: Mount) -> None:
        """Kill a mount, and allow the warning that its lease ran out, however many checks later it comes."""
        self._expected_throughout.append(re.compile(re.escape(f" mount {mount}) lost its lease")))
        mount.kill()

    def log(self, name: str) -> str:
        """What a server, or "mount-0" and so on, has logged."""
        return (self.directory / "run" / f"{name}.log").read_text(errors="replace")

    def expect_log(self, *patterns: str) -> None:
        """Allow, until the next `check_logs`, the warnings and errors that match a regular expression."""
        self._expected += map(re.compile, patterns)

    def check_logs(self) -> None:
        """Fail on the unexpected complaints that were logged since the last check."""
        reports, expected = [], self._expected + self._expected_throughout
        for log in sorted((self.directory / "run").glob("*.log*")):
            with log.open("rb") as file:
                inode = os.fstat(file.fileno()).st_ino
                file.seek(self._checked_bytes.get(inode, 0))
                text = file.read().decode(errors="replace")
                self._checked_bytes[inode] = file.tell()
            for record in re.split(r"\n(?=\d{4}-\d\d-\d\d )", text):
                complains = any(_COMPLAINT.match(line) for line in record.splitlines())
                if complains and not any(pattern.search(record) for pattern in expected):
                    reports.append(f"{log.name}: {record.strip()}")
        self._expected.clear()
        assert not reports, f"{len(reports)} unexpected in the logs:\n" + "\n".join(reports[:20])

    def _server(self, name: str) -> Process:
        assert self.is_running(name), f"{name} is not running"
        return Process(self.pid(name))

    def revive(self, restart: bool = True) -> None:
        """Thaw the servers, and start those that are down: mounts need them to flush, and so does fsck."""
        config = self.config
        names = [server.name for server in config.metadata_servers + config.file_servers]
        alive = [name for name in names if self.is_running(name)]
        for name in alive:
            self.thaw(name)
        if restart and alive != names:
            self.up()


def _pairs(settings: Mapping[str, object]) -> list[str]:
    return [
        f"{key}={str(value).lower() if isinstance(value, bool) else value}" for key, value in settings.items()
    ]
