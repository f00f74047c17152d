"""The daemon's process. A supervisor runs it as `python -m pfsfuse.mount.daemon CONFIG DIR`.

Its standard input is the socket to the supervisor, whose first message says the rest.
"""

import contextlib
import faulthandler
import logging
import os
import signal
import socket
import sys
from collections.abc import Iterator
from pathlib import Path
from time import monotonic

import trio

from pfsfuse.config import load_config
from pfsfuse.errors import UserError
from pfsfuse.mount.supervisor import ledger, messages
from pfsfuse.system.logs import setup_logging, setup_system_logging
from pfsfuse.system.tuning import tune_process

log = logging.getLogger("pfsfuse.mount.daemon")


def main() -> None:
    started_at = monotonic()
    faulthandler.enable()
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    channel = socket.socket(fileno=os.dup(0))
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    start, descriptors = messages.receive(channel)
    assert isinstance(start, messages.Start)
    status = 1
    try:
        _set_up_logging(start.settings)
        ledger.check_version(descriptors[0])
        config = load_config(sys.argv[1], start.settings.options.client)
        if config.cluster != start.settings.cluster:
            raise UserError(f"{config.path} now describes another cluster")
        from pfsfuse.mount.serve import Daemon  # here, since it raises UserError if libfuse is missing

        tune_process()
        trio.run(Daemon(config, Path(sys.argv[2]), channel, start, descriptors, started_at).run)
        status = 0
    except BaseException as error:
        cause = next(_causes(error))
        if not isinstance(cause, UserError | OSError):
            log.exception("the daemon failed")
        reason = cause if isinstance(cause, UserError | OSError) else f"the daemon failed: {cause!r}"
        messages.send(channel, messages.Failed.because(reason))
    finally:
        logging.shutdown()
        os._exit(status)  # a thread that waits in the kernel must not keep the process


def _set_up_logging(settings: messages.Settings) -> None:
    if settings.foreground and not settings.log_file:
        setup_logging("mount")
        return
    if settings.log_file:
        with contextlib.suppress(UserError):  # a full disk must not keep a successor from serving
            setup_logging("mount", Path(os.fsdecode(settings.log_file)))
            return
    setup_system_logging()


def _causes(error: BaseException) -> Iterator[BaseException]:
    if isinstance(error, BaseExceptionGroup):
        for inner in error.exceptions:
            yield from _causes(inner)
    else:
        yield error


if __name__ == "__main__":
    main()
