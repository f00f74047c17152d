"""New configuration files, and edits that keep an existing file's comments.

The editing functions take text and return text; `save_config` checks it and puts it on disk.
"""

import os
import secrets
import stat
import tempfile
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.items import AoT

from pfsfuse.config.model import Config, ServerConfig
from pfsfuse.config.reader import parse_config
from pfsfuse.errors import UserError
from pfsfuse.system.files import sync_directory


def new_config(metadata_servers: Iterable[ServerConfig], file_servers: Iterable[ServerConfig]) -> str:
    """A cluster with a fresh id and secret. Every key is top-level, so a line can be appended."""
    lines = [
        "# A pfsfuse cluster. Whoever can read the secret can read and write every file in it.",
        f'cluster = "{secrets.token_hex(8)}"',
        f'secret = "{secrets.token_hex(32)}"',
    ]
    for key, servers in (("metadata_servers", metadata_servers), ("file_servers", file_servers)):
        lines += ["", f"{key} = [", *(f"    {_inline(server).as_string()}," for server in servers), "]"]
    return "\n".join(lines) + "\n"


def with_settings(text: str, settings: Iterable[str]) -> str:
    """Apply each KEY=VALUE. A dotted key reaches into a table, and an empty value restores the default."""
    document = tomlkit.parse(text if text.endswith("\n") else text + "\n")
    for setting in settings:
        key, equals, value = (part.strip() for part in setting.partition("="))
        if not key or not equals:
            raise UserError(f"{setting!r} is no setting; write KEY=VALUE, as in cache_size=8MiB")
        table: Any = document
        outer, _, name = key.rpartition(".")
        if outer:
            table = document.setdefault(outer, tomlkit.inline_table())
            if not isinstance(table, dict):
                raise UserError(f"cannot set {key}: {outer} is no table")
        if value:
            table[name] = _value(value)
        elif name in table:
            del table[name]
    return document.as_string()


def with_file_server(text: str, server: ServerConfig) -> str:
    document = tomlkit.parse(text)
    entries: Any = document["file_servers"]
    entries.append(_entry(server) if isinstance(entries, AoT) else _inline(server))
    return document.as_string()


def without_file_server(text: str, name: str) -> str:
    document = tomlkit.parse(text)
    entries: Any = document["file_servers"]
    names = [entry["name"] for entry in entries]
    if name not in names:
        raise UserError(f"no file server is named {name!r}; there are {', '.join(names)}")
    del entries[names.index(name)]
    return document.as_string()


def save_config(path: Path, text: str) -> Config:
    """Check the text, then replace the file in one step. A new file is readable by its owner alone."""
    config = parse_config(text, path.absolute())
    target = path.resolve()
    descriptor, draft = tempfile.mkstemp(prefix=f".{target.name}.", dir=target.parent)
    try:
        with open(descriptor, "w", encoding="utf-8") as file:
            if target.exists():
                old = target.stat()
                os.fchown(descriptor, old.st_uid, old.st_gid)
                os.fchmod(descriptor, stat.S_IMODE(old.st_mode))
            file.write(text)
            file.flush()
            os.fsync(descriptor)
        os.replace(draft, target)
    finally:
        Path(draft).unlink(missing_ok=True)
    sync_directory(target.parent)
    return config


def _value(spelling: str) -> object:
    """TOML where it is TOML, and otherwise a string: a shell has eaten the quotes of 8MiB."""
    try:
        tomllib.loads(f"value = {spelling}")
        return tomlkit.value(spelling)
    except ValueError:
        return spelling


def _entry(server: ServerConfig) -> dict[str, object]:
    entry = {
        "name": server.name,
        "address": str(server.address),
        "directory": str(server.directory),
        "capacity": server.capacity_bytes,
        "metrics": server.metrics and str(server.metrics),
    }
    return {key: value for key, value in entry.items() if value is not None}


def _inline(server: ServerConfig) -> tomlkit.items.InlineTable:
    table = tomlkit.inline_table()
    table.update(_entry(server))
    return table
