"""The keys that a configuration may hold: which field each one sets, and how its value is read."""

import contextlib
import difflib
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pfsfuse.config import values
from pfsfuse.errors import UserError

MIN_SECRET = 16
MAX_BACKUPS = 100
MIN_CHANGE_LOG_BYTES = 4096  # less is a number whose unit was forgotten


@dataclass(frozen=True, slots=True)
class Key:
    field: str
    parse: Callable[[object], object]
    private: bool = False  # its value never appears in a message


def _consistency(value: object) -> str:
    if (word := str(value).strip().lower()) not in ("strict", "open-close"):
        raise ValueError('"strict" or "open-close"')
    return word


def _backup_count(value: object) -> int:
    if (count := values.parse_count(value)) > MAX_BACKUPS:
        raise ValueError(f"at most {MAX_BACKUPS}")
    return count


def _change_log_size(value: object) -> int:
    if values.is_zero_size(value):
        return 0
    with contextlib.suppress(ValueError):
        if (size := values.parse_size(value)) >= MIN_CHANGE_LOG_BYTES:
            return size
    raise ValueError('a size of at least 4 KiB, such as "256 MiB", or 0 for no log')


def _database(value: object) -> str | None:
    if (url := values.parse_text(value)) == "sqlite":
        return None
    if not url.startswith(("postgresql://", "postgres://")):
        raise ValueError('"sqlite" or a postgresql:// URL')
    return url


def _name(value: object) -> str:
    # Names become file names, and arguments of a command.
    if not isinstance(value, str) or not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9._-]{0,63}", value.strip()):
        raise ValueError("up to 64 letters, digits, dots, dashes and underscores, first a letter or digit")
    return value.strip()


def _secret(value: object) -> bytes:
    if not isinstance(value, str) or len(value.strip()) < MIN_SECRET:
        raise ValueError(f"a string of at least {MIN_SECRET} characters")
    return value.strip().encode()


def _table(value: object) -> object:
    if not isinstance(value, dict):
        raise ValueError("a table")
    return value


def _servers(value: object) -> object:
    if not isinstance(value, list) or not value or not all(isinstance(entry, dict) for entry in value):
        raise ValueError('a list of at least one server, such as [{name = "a", address = "host:7410"}]')
    return value


CLIENT = {
    "io_timeout": Key("io_timeout_s", values.parse_duration),
    "cache_size": Key("cache_bytes", values.parse_size),
    "flush_interval": Key("flush_interval_s", values.parse_duration),
    "harvest_low": Key("harvest_low", values.parse_fraction),
    "harvest_high": Key("harvest_high", values.parse_fraction),
    "window_size": Key("window_bytes", values.parse_size),
    "cached_inodes": Key("cached_inodes", values.parse_count),
    "kernel_names": Key("kernel_names", values.parse_boolean),
    "dirsync": Key("dirsync", values.parse_boolean),
    "close_waits": Key("close_waits", values.parse_boolean),
    "consistency": Key("consistency", _consistency),
    "cache_dir": Key("cache_dir", values.parse_path),
    "disk_cache_size": Key("disk_cache_bytes", values.parse_size),
    "log_file": Key("log_file", values.parse_path),
    "metrics": Key("metrics", values.parse_address),
}
CLIENT_KEYS = frozenset(CLIENT)

TOP_LEVEL = CLIENT | {
    "cluster": Key("cluster", _name),
    "secret": Key("secret", _secret, private=True),
    "secret_file": Key("secret_file", values.parse_path),
    "metadata_servers": Key("metadata_servers", _servers),
    "file_servers": Key("file_servers", _servers),
    "capacity": Key("capacity_bytes", values.parse_size),
    "database": Key("database", _database, private=True),
    "tls": Key("tls", _table),
    "block_size": Key("block_bytes", values.parse_size),
    "stripe_size": Key("stripe_bytes", values.parse_size),
    "stripe_width": Key("stripe_width", values.parse_count),
    "replicas": Key("replicas", values.parse_count),
    "write_quorum": Key("write_quorum", values.parse_count),
    "read_quorum": Key("read_quorum", values.parse_count),
    "lease": Key("lease_s", values.parse_duration),
    "backup_every": Key("backup_every_s", values.parse_interval),
    "backup_keep": Key("backup_keep", _backup_count),
    "change_log_age": Key("change_log_age_s", values.parse_duration),
    "change_log_size": Key("change_log_bytes", _change_log_size),
}

SERVER = {
    "name": Key("name", _name),
    "address": Key("address", values.parse_address),
    "directory": Key("directory", values.parse_path),
    "capacity": Key("capacity_bytes", values.parse_size),
    "metrics": Key("metrics", values.parse_address),
}

TLS = {name: Key(name, values.parse_path) for name in ("certificate", "key", "authority")}


def nearest(word: str, known: Collection[str]) -> str:
    """Of the known words, the one that looks most like this one."""
    return difflib.get_close_matches(word.lower(), known, n=1, cutoff=0)[0]


def parse_table(
    table: Mapping[str, object], keys: Mapping[str, Key], base: Path, required: Collection[str] = ()
) -> dict[str, Any]:
    """The table's values by field name. Paths that are relative start at `base`."""
    fields: dict[str, Any] = {}
    for name, value in table.items():
        if name not in keys:
            raise UserError(_unknown(name, keys))
        key = keys[name]
        try:
            parsed = key.parse(value)
        except ValueError as error:
            shown = name if key.private else f"{name} = {value!r:.60}"
            raise UserError(f"{shown}: expected {error}") from None
        fields[key.field] = base / parsed if isinstance(parsed, Path) else parsed
    for name in required:
        if name not in table:
            raise UserError(f"the key {name!r} is missing")
    return fields


def _unknown(name: str, keys: Mapping[str, Key]) -> str:
    if name not in TOP_LEVEL:
        return f"unknown key {name!r}; the nearest known one is {nearest(name, keys)!r}"
    if keys is CLIENT:
        return f"{name!r} belongs to the whole cluster: set it in the configuration file"
    return f"{name!r} is a top-level key: move it above the first [table] of the file"
