"""What `pfs mount` and the mount helper do: check the request, then become the mount's supervisor."""

import contextlib
import dataclasses
import errno
import logging
import os
import re
import stat
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NoReturn

from pfsfuse.config import Config, load_config
from pfsfuse.errors import UserError
from pfsfuse.mount import mount_table
from pfsfuse.mount.options import MountOptions, parse_options
from pfsfuse.mount.supervisor import control
from pfsfuse.mount.supervisor.messages import Settings
from pfsfuse.mount.supervisor.process import Supervisor
from pfsfuse.system.logs import setup_logging, setup_system_logging
from pfsfuse.system.sd_notify import announce_ready

log = logging.getLogger(__name__)
READY = b"\0"


def mount(config_path: Path, directory: Path, option_lists: Iterable[str], *, foreground: bool) -> None:
    """Returns when the mount answers or, in the foreground, when it has been unmounted."""
    options = parse_options(option_lists)
    config = load_config(config_path, options.client)
    options = _with_absolute_paths(options)
    if options.remount:
        _change_options(directory, options)
        return
    mount_point = _checked(directory)
    if not os.path.exists("/dev/fuse"):
        raise UserError(
            "/dev/fuse is missing: apt install fuse3, then modprobe fuse; give a container --device /dev/fuse"
        )
    log_file = config.log_file or (None if foreground else _default_log(mount_point))
    _check_nothing_is_hidden(config, mount_point, log_file)
    try:
        setup_logging("mount", log_file, rotates=False)
    except UserError:
        if config.log_file:
            raise
        log_file = None
        setup_system_logging()
    # What the kernel holds belongs to one mode, whatever the configuration says when a later daemon reads it.
    options.client["consistency"] = config.consistency
    if config.cache_dir:
        options.client["cache_dir"] = str(config.cache_dir)
    settings = Settings.of(options, log_file, foreground, config.cluster)
    supervisor = Supervisor(config.path, mount_point, settings)
    if foreground:
        supervisor.run(announce_ready)
        return
    report, reporter = os.pipe()
    if not os.fork():
        os.close(report)
        _supervise_in_background(supervisor, reporter)
    os.close(reporter)
    with open(report, "rb") as pipe:
        outcome = pipe.read()
    if outcome != READY:
        raise UserError(outcome.decode(errors="replace") or "the mount's daemon died while starting")


def _with_absolute_paths(options: MountOptions) -> MountOptions:
    """Later daemons start in another directory."""
    paths = {key: options.client[key] for key in ("cache_dir", "log_file") if key in options.client}
    absolute = {key: str(Path(path.strip()).expanduser().absolute()) for key, path in paths.items()}
    return dataclasses.replace(options, client=options.client | absolute)


def _change_options(directory: Path, options: MountOptions) -> None:
    """`mount -o remount`. The kernel takes the flags, and a new daemon whatever else has changed."""
    entry = control.mount_on(directory)
    before = {*entry.flags} if entry.flags & {"noatime", "relatime"} else {*entry.flags, "strictatime"}
    # As in libfuse, a mount allows neither setuid programs nor devices unless it is asked to.
    guards = [f"no{flag}" for flag in ("suid", "dev") if flag not in options.flags]
    try:
        mount_table.set_flags(entry.path, [*options.flags, *guards, *options.times.value.split(",")])
    except OSError as error:
        busy = "; close the files that are open for writing" if error.errno == errno.EBUSY else ""
        raise UserError(f"cannot change the options of {directory}: {error.strerror}{busy}") from None
    try:
        control.replace_daemon(entry, Settings.of(options, None, False, ""))
    except UserError:
        with contextlib.suppress(OSError):
            mount_table.set_flags(entry.path, before)
        raise


def _checked(directory: Path) -> Path:
    try:
        if not stat.S_ISDIR(directory.stat().st_mode):
            raise UserError(f"the mount point {directory} is not a directory")
    except FileNotFoundError:
        raise UserError(f"the mount point {directory} does not exist") from None
    except OSError as error:
        raise UserError(
            f"cannot use {directory}: {error.strerror}; if a dead mount is there, run fusermount3 -uz on it"
        ) from None
    if mount_table.find_mount(directory):
        raise UserError(f"pfsfuse is already mounted on {directory}")
    return directory.resolve()


def _check_nothing_is_hidden(config: Config, mount_point: Path, log_file: Path | None) -> None:
    """A server or a daemon that needed a file under the mount would wait for itself."""
    for server in config.metadata_servers + config.file_servers:
        directory = Path(os.path.realpath(server.directory))
        overlaps = mount_point.is_relative_to(directory) or directory.is_relative_to(mount_point)
        if overlaps and os.path.isdir(directory):  # otherwise the server runs on another machine
            raise UserError(
                f"a mount on {mount_point} would hide the data of {server.name} in {directory};"
                " choose a directory outside the cluster's own"
            )
    for what, path in _needed_paths(config, log_file):
        if path and Path(os.path.realpath(path)).is_relative_to(mount_point):
            raise UserError(f"{what} {path} must not lie under the mount point {mount_point}")


def _needed_paths(config: Config, log_file: Path | None) -> Iterator[tuple[str, Path | None]]:
    yield "the configuration", config.path
    yield "the secret_file", config.secret_file
    yield "the TLS authority", config.tls.authority if config.tls else None
    yield "the cache_dir", config.cache_dir if config.consistency != "strict" else None
    yield "the log", log_file
    yield "the Python installation", Path(sys.prefix)
    yield "the pfsfuse package", Path(__file__).parent.parent
    if os.path.exists(lock := config.path.parent / "run" / "lock"):
        yield "the directory of pfs up", lock.parent


def _default_log(mount_point: Path) -> Path:
    state = Path(os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state"))
    name = re.sub(r"[^\w.]+", "-", str(mount_point), flags=re.ASCII).strip("-")[-200:]
    return (state if os.geteuid() else Path("/var/log")).absolute() / "pfsfuse" / f"{name}.log"


def _supervise_in_background(supervisor: Supervisor, reporter: int) -> NoReturn:
    unreported = [reporter]

    def report(outcome: bytes) -> None:
        while unreported:
            with contextlib.suppress(BrokenPipeError), open(unreported.pop(), "wb") as pipe:
                pipe.write(outcome)

    def detach() -> None:
        # Not sooner: autofs knows its own helper by the process group, and makes every other process wait.
        os.setsid()
        report(READY)

    status = 1
    try:
        nowhere = os.open(os.devnull, os.O_RDWR)
        for stream in range(3):
            os.dup2(nowhere, stream)
        supervisor.run(detach)
        status = 0
    except (UserError, OSError) as error:
        if isinstance(error, OSError) and not unreported:
            log.exception("the mount's supervisor failed")
        report(str(getattr(error, "strerror", None) or error).encode(errors="replace"))
    except BaseException as error:
        log.exception("the mount's supervisor failed")
        report(f"the mount failed: {error!r}".encode(errors="replace"))
    finally:
        logging.shutdown()
        os._exit(status)
