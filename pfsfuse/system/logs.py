"""One log format for every process."""

import logging
import logging.handlers
from pathlib import Path

from pfsfuse.errors import UserError
from pfsfuse.monitoring.text import printable

MAX_LOG_BYTES = 8 << 20
OLDER_LOGS = 2


def setup_logging(name: str, file: Path | None = None, *, rotates: bool = True) -> None:
    """Log to standard error, or to `file`. `name` tells this process from the others.

    Of several processes that share a file one `rotates` it, and the others follow.
    """
    handler: logging.Handler = logging.StreamHandler() if file is None else _to_file(file, rotates)
    label = name.replace("%", "%%")
    layout = f"%(asctime)s.%(msecs)03d %(levelname)s {label}: %(message)s"
    handler.setFormatter(_OneLine(layout, "%Y-%m-%d %H:%M:%S"))
    logging.basicConfig(level=logging.INFO, handlers=[handler], force=True)
    logging.captureWarnings(True)


def setup_system_logging() -> None:
    """For a process that has neither a terminal nor a file to write to."""
    logging.raiseExceptions = False  # there may be no system log either
    logging.basicConfig(level=logging.INFO, handlers=[logging.handlers.SysLogHandler("/dev/log")], force=True)


class _OneLine(logging.Formatter):
    """A name in a message can neither forge a line nor command a terminal. Tracebacks keep their lines."""

    def formatMessage(self, record: logging.LogRecord) -> str:
        return printable(super().formatMessage(record))


def _to_file(file: Path, rotates: bool) -> logging.Handler:
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        if not rotates:
            return logging.handlers.WatchedFileHandler(file, encoding="utf-8", errors="backslashreplace")
        return logging.handlers.RotatingFileHandler(
            file,
            maxBytes=MAX_LOG_BYTES,
            backupCount=OLDER_LOGS,
            encoding="utf-8",
            errors="backslashreplace",  # file names are bytes
        )
    except OSError as error:
        raise UserError(f"cannot write the log {file}: {error.strerror}") from None
