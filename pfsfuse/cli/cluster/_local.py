"""A cluster whose servers all run on this machine, and that lives in one directory."""

import contextlib
import fcntl
import random
import socket
import time
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path

from pfsfuse.cli.cluster import _process
from pfsfuse.cli.cluster._process import Daemon, Kind
from pfsfuse.config import Address, Config, load_config
from pfsfuse.config.values import LOOPBACK
from pfsfuse.errors import UserError

CONFIG_NAME = "pfs.toml"
LOCK_TIMEOUT_S = 150.0

# Below the ports that Linux gives to outgoing connections, one of which could take a stopped server's.
_PORTS = range(10_000, 32_000)
_STOP_ORDER: tuple[Kind, ...] = ("metadata", "fileserver")


class NotStarted(UserError):
    def __init__(self, refusals: Mapping[str, str], started: Sequence[str]) -> None:
        self.names, self.started = list(refusals), started
        first, *others = self.names
        also = f" (nor did {', '.join(others)}; see their logs)" if others else ""
        super().__init__(f"{first} did not start: {refusals[first]}{also}")


@contextlib.contextmanager
def locked(directory: Path) -> Iterator[None]:
    """Keep other commands from starting or stopping servers. Callers of the functions below hold it."""
    (directory / "run").mkdir(parents=True, exist_ok=True)
    deadline = time.monotonic() + LOCK_TIMEOUT_S
    with (directory / "run" / "lock").open("w") as lock:
        while True:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            except BlockingIOError:
                if time.monotonic() > deadline:
                    raise UserError(f"another command is still starting or stopping {directory}") from None
                time.sleep(0.05)
        yield


@contextlib.contextmanager
def editing(path: Path) -> Iterator[tuple[Config, bool]]:
    """The configuration, and whether `pfs up` runs its cluster. If so, this holds the lock."""
    directory = path.absolute().parent.resolve()
    if path.name == CONFIG_NAME and (directory / "run" / "lock").exists():
        with locked(directory):
            yield load_config(directory / CONFIG_NAME), True
    else:
        yield load_config(path), False


def free_addresses(count: int, beside: Config | None = None) -> list[Address]:
    """`beside` names servers whose ports are taken even while they are down."""
    taken = (
        {server.address.port for server in beside.metadata_servers + beside.file_servers} if beside else ()
    )
    addresses = []
    for port in random.sample(_PORTS, len(_PORTS)):
        if port in taken:
            continue
        with socket.socket() as probe, contextlib.suppress(OSError):
            probe.bind((LOOPBACK, port))
            addresses.append(Address(LOOPBACK, port))
        if len(addresses) == count:
            return addresses
    raise UserError(f"there are not {count} free ports on {LOOPBACK}")


def running(directory: Path) -> list[Daemon]:
    """Found by their pid files, so that a broken or edited configuration hides none of them."""
    names = sorted(file.stem for file in (directory / "run").glob("*.pid"))
    candidates = (Daemon(kind, directory / CONFIG_NAME, name) for kind in _STOP_ORDER for name in names)
    return [daemon for daemon in candidates if daemon.is_running()]


def start_missing(config: Config, replace: Collection[str] = (), only: Collection[str] = ()) -> list[str]:
    """Start the servers that are down, file servers first, and return their names.

    One that fails does not keep the others from starting. `NotStarted` is raised after all were tried.
    """
    started, refusals = [], {}
    for kind, servers in zip(_STOP_ORDER[::-1], (config.file_servers, config.metadata_servers), strict=True):
        daemons = (
            Daemon(kind, config.path, server.name) for server in servers if not only or server.name in only
        )
        outcomes = _process.start({d: _flags(d, replace) for d in daemons if not d.is_running()})
        for daemon, refusal in outcomes.items():
            if refusal is None:
                daemon.file("formatted").touch()
                started.append(daemon.name)
            else:
                refusals[daemon.name] = refusal
    if refusals:
        raise NotStarted(refusals, started)
    return started


def stop_all(directory: Path) -> int:
    """Returns how many servers were running."""
    daemons = running(directory)
    for kind in _STOP_ORDER:
        _process.stop([daemon for daemon in daemons if daemon.kind == kind])
    for stale in (directory / "run").glob("*.pid"):
        stale.unlink()
    return len(daemons)


def start_new(config: Config, name: str) -> None:
    """Start a file server that holds nothing, though an earlier one may have had its name."""
    Daemon("fileserver", config.path, name).file("formatted").unlink(missing_ok=True)
    start_missing(config, only=[name])


def retire(config: Config, name: str) -> None:
    """Stop one file server."""
    _process.stop([Daemon("fileserver", config.path, name)])


def holds_store(directory: Path) -> bool:
    return directory.is_dir() and any(entry.name != "lost+found" for entry in directory.iterdir())


def _flags(daemon: Daemon, replace: Collection[str]) -> list[str]:
    if daemon.name in replace:
        return ["--replace"]
    # After the first start, an empty directory is a lost disk and not a new server.
    return [] if daemon.file("formatted").exists() else ["--format"]
