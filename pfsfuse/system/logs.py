"""One log format for every process."""

import logging
import logging.handlers
from pathlib import Path

from pfsfuse.errors import UserError
from pfsfuse.monitoring.text import printable

MAX_LOG_BYTES = 8 << 20
OLDER_LOGS = 2


def setup_logging(name: str, file: Path | None = None) -> None:
    """Log to standard error, or to `file`, which is rotated. `name` tells this process from the others."""
    handler: logging.Handler = logging.StreamHandler() if file is None else _rotating(file)
    label = name.replace("%", "%%")
    layout = f"%(asctime)s.%(msecs)03d %(levelname)s {label}: %(message)s"
    handler.setFormatter(_OneLine(layout, "%Y-%m-%d %H:%M:%S"))
    logging.basicConfig(level=logging.INFO, handlers=[handler], force=True)
    logging.captureWarnings(True)


class _OneLine(logging.Formatter):
    """A name in a message can neither forge a line nor command a terminal. Tracebacks keep their lines."""

    def formatMessage(self, record: logging.LogRecord) -> str:
        return printable(super().formatMessage(record))


def _rotating(file: Path) -> logging.Handler:
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        return logging.handlers.RotatingFileHandler(
            file,
            maxBytes=MAX_LOG_BYTES,
            backupCount=OLDER_LOGS,
            encoding="utf-8",
            errors="backslashreplace",  # file names are bytes
        )
    except OSError as error:
        raise UserError(f"cannot write the log {file}: {error.strerror}") from None
