"""The text of a file, however an editor saved it."""

import codecs
from pathlib import Path

from pfsfuse.config.model import MIB
from pfsfuse.errors import UserError

MAX_FILE_BYTES = MIB

# The little-endian mark of UTF-32 begins with that of UTF-16, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path) -> str:
    """The file without a byte-order mark, and with plain newlines."""
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise UserError(f"cannot read {path}: {error.strerror}") from None
    if len(raw) > MAX_FILE_BYTES:
        raise UserError(f"{path} is larger than 1 MiB, so it is no configuration")
    encoding = _encoding(raw)
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        raise UserError(f"{path}: line {line} is not valid {encoding.upper()}; save it as UTF-8") from None
    return text.lstrip("\ufeff").removesuffix("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _encoding(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    # TOML starts with ASCII, so a zero in the first two bytes shows UTF-16 that has no mark.
    return {0: "utf-16-be", 1: "utf-16-le"}.get(raw.find(0, 0, 2), "utf-8")
