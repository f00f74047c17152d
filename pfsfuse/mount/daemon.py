"""Starting a mount, in the foreground or as a daemon."""

import logging
import logging.handlers
import os
import re
import stat
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NoReturn

import trio

from pfsfuse.config import Config, load_config
from pfsfuse.errors import UserError
from pfsfuse.mount.options import parse_options
from pfsfuse.system.logs import setup_logging
from pfsfuse.system.sd_notify import announce_ready
from pfsfuse.system.tuning import tune_process

log = logging.getLogger(__name__)
READY = b"\0"


def mount(config_path: Path, directory: Path, option_lists: Iterable[str], *, foreground: bool) -> None:
    """Returns when the mount answers or, in the foreground, when it has been unmounted."""
    options = parse_options(option_lists)
    config = load_config(config_path, options.client)
    mount_point = _checked(directory)
    _check_device()
    from pfsfuse.mount.serve import serve

    def run(on_ready: Callable[[], None]) -> None:
        tune_process()
        trio.run(serve, config, mount_point, options.kernel, on_ready)

    if foreground:
        setup_logging("mount", config.log_file)
        run(announce_ready)
        return
    _log_in_background(config, mount_point)
    report, reporter = os.pipe()
    if not os.fork():  # before trio.run, whose state does not survive a fork
        os.close(report)
        _run_as_daemon(run, reporter)
    os.close(reporter)
    with open(report, "rb") as pipe:
        outcome = pipe.read()
    if outcome != READY:
        raise UserError(outcome.decode(errors="replace") or "the mount's daemon died while starting")


def _checked(directory: Path) -> Path:
    try:
        if not stat.S_ISDIR(directory.stat().st_mode):
            raise UserError(f"the mount point {directory} is not a directory")
    except FileNotFoundError:
        raise UserError(f"the mount point {directory} does not exist") from None
    except OSError as error:
        raise UserError(
            f"cannot use {directory}: {error.strerror}; if a dead mount is there, unmount it"
        ) from None
    mount_point = directory.resolve()
    escaped = re.sub(rb"[ \t\n\\]", lambda match: b"\\%03o" % ord(match[0]), os.fsencode(mount_point))
    if b" %s fuse.pfsfuse " % escaped in Path("/proc/self/mounts").read_bytes():
        raise UserError(f"pfsfuse is already mounted on {directory}")
    return mount_point


def _check_device() -> None:
    if not os.path.exists("/dev/fuse"):
        raise UserError(
            "/dev/fuse is missing: apt install fuse3, then modprobe fuse; give a container --device /dev/fuse"
        )


def _log_in_background(config: Config, mount_point: Path) -> None:
    if config.log_file:
        setup_logging("mount", config.log_file)
        return
    state = Path(os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state"))
    name = re.sub(r"[^\w.]+", "-", str(mount_point), flags=re.ASCII).strip("-")[-200:]
    try:
        setup_logging("mount", (state if os.geteuid() else Path("/var/log")) / "pfsfuse" / f"{name}.log")
    except UserError:
        logging.raiseExceptions = False  # there may be no system log either
        logging.basicConfig(
            level=logging.INFO, handlers=[logging.handlers.SysLogHandler("/dev/log")], force=True
        )


def _run_as_daemon(run: Callable[[Callable[[], None]], None], reporter: int) -> NoReturn:
    unreported = [reporter]

    def report(outcome: bytes) -> None:
        while unreported:
            with open(unreported.pop(), "wb") as pipe:
                pipe.write(outcome)

    status = 1
    try:
        os.setsid()
        os.chdir("/")
        nowhere = os.open(os.devnull, os.O_RDWR)
        for stream in range(3):
            os.dup2(nowhere, stream)
        run(lambda: report(READY))
        status = 0
    except (UserError, OSError) as error:
        if not unreported:
            log.exception("the mount failed")
        report(str(getattr(error, "strerror", None) or error).encode(errors="replace"))
    except BaseException as error:
        log.exception("the mount failed")
        report(f"the mount failed: {error!r}".encode(errors="replace"))
    finally:
        logging.shutdown()
        os._exit(status)
