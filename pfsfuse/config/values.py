"""Single values, as TOML, a command line or a keyword argument spells them.

Each parser raises ValueError with the words that complete "expected ...".
"""

import os
import re
from collections.abc import Container
from pathlib import Path

from pfsfuse.config.model import GIB, KIB, MIB, Address

LOOPBACK = "127.0.0.1"

# KB and KiB both mean 1024: blocks are multiples of a page, so nobody means 64,000 by "64KB".
_BYTES = {"": 1, "b": 1} | {
    prefix + suffix: factor
    for prefix, factor in {"k": KIB, "m": MIB, "g": GIB, "t": GIB * KIB, "p": GIB * MIB}.items()
    for suffix in ("", "b", "ib")
}
_SECONDS = {"": 1, "ms": 0.001, "sec": 1, "min": 60} | {
    spelling: factor
    for word, factor in {"second": 1, "minute": 60, "hour": 3600, "day": 86_400, "week": 604_800}.items()
    for spelling in (word[0], word, f"{word}s")
}
_FRACTIONS = {"": 1, "%": 0.01}
_BOOLEANS = dict.fromkeys(("true", "yes", "on", "1"), True) | dict.fromkeys(
    ("false", "no", "off", "0"), False
)
_LARGEST = 1 << 62

_QUANTITY = re.compile(r"([0-9]+\.?[0-9]*|\.[0-9]+)\s*([a-z%]*)")
_ADDRESS = re.compile(
    r"(?:(?:\[(?P<ipv6>[0-9a-fA-F:.]+(?:%\w+)?)\]|(?P<host>[\w.-]*)):)?(?P<port>[0-9]{1,5})"
)


def _quantity(value: object, units: dict[str, float] | dict[str, int], expected: str) -> float:
    number: float | None = None
    if isinstance(value, int | float) and not isinstance(value, bool):
        number = value
    elif (
        isinstance(value, str) and (match := _QUANTITY.fullmatch(value.strip().lower())) and match[2] in units
    ):
        number = float(match[1]) * units[match[2]]
    if number is None or not 0 < number < _LARGEST:
        raise ValueError(expected)
    return number


def _is_zero(value: object, units: Container[str]) -> bool:
    match = _QUANTITY.fullmatch(str(value).strip().lower())
    return match is not None and match[2] in units and float(match[1]) == 0


def is_zero_size(value: object) -> bool:
    return _is_zero(value, _BYTES)


def parse_size(value: object) -> int:
    expected = 'a size above zero, such as "64 KiB" or "2MB"'
    if (size := int(_quantity(value, _BYTES, expected))) == 0:
        raise ValueError(expected)
    return size


def parse_duration(value: object) -> float:
    return float(_quantity(value, _SECONDS, 'a time above zero, such as "30s", "500ms" or "2min"'))


def parse_interval(value: object) -> float:
    """The time between runs of something that zero, in any unit, turns off."""
    if _is_zero(value, _SECONDS):
        return 0.0
    return float(_quantity(value, _SECONDS, 'a time such as "30min" or "1h", or 0 for never'))


def parse_fraction(value: object) -> float:
    expected = 'a fraction above zero and at most one, such as "25%" or 0.25'
    if (fraction := _quantity(value, _FRACTIONS, expected)) > 1:
        raise ValueError(expected)
    return float(fraction)


def parse_count(value: object) -> int:
    expected = "a whole number above zero"
    count = _quantity(value, {"": 1}, expected)
    if count != int(count):
        raise ValueError(expected)
    return int(count)


def parse_boolean(value: object) -> bool:
    if (word := str(value).strip().lower()) not in _BOOLEANS:
        raise ValueError("true or false")
    return _BOOLEANS[word]


def parse_text(value: object) -> str:
    if not isinstance(value, str) or not value.strip() or "\0" in value:
        raise ValueError("a string that is not empty")
    return value.strip()


def parse_path(value: object) -> Path:
    return Path(os.path.expanduser(parse_text(str(value) if isinstance(value, Path) else value)))


def parse_address(value: object) -> Address:
    match = _ADDRESS.fullmatch(str(value).strip())
    if match is None or not 0 < int(match["port"]) < 65_536:
        raise ValueError('"HOST:PORT", "[IPV6]:PORT" or a port, from 1 to 65535')
    return Address(match["ipv6"] or match["host"] or LOOPBACK, int(match["port"]))


def format_size(size: int) -> str:
    """A size in the largest unit that keeps it exact."""
    for unit, factor in (("GiB", GIB), ("MiB", MIB), ("KiB", KIB)):
        if size % factor == 0:
            return f"{size // factor} {unit}"
    return f"{size} bytes"
