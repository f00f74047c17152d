"""From a TOML file and a client's options to a checked Config."""

import dataclasses
import os
import re
import tomllib
import unicodedata
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pfsfuse.config import keys, rules
from pfsfuse.config.model import Config, ServerConfig, TlsConfig
from pfsfuse.config.text import read_text
from pfsfuse.errors import UserError


def load_config(path: str | os.PathLike[str], overrides: Mapping[str, object] = {}) -> Config:
    """Read the file, then apply `overrides`: client keys, whose paths start at the working directory.

    Any mistake raises UserError, with one line that names it.
    """
    file = Path(path).absolute()
    if file.is_dir():
        raise UserError(f"{file} is a directory; name the configuration file, such as {file / 'pfs.toml'}")
    config = parse_config(read_text(file), file)
    if overrides:
        config = dataclasses.replace(config, **keys.parse_table(overrides, keys.CLIENT, Path.cwd()))
        rules.check_client(config)
    return config


def parse_config(text: str, path: Path) -> Config:
    """The configuration that `text` would be if it were saved at the absolute `path`."""
    with _within(str(path)):
        config = _build(_parse_toml(text), path)
        rules.check_cluster(config)
        rules.check_client(config)
    return config


@contextmanager
def _within(place: str) -> Iterator[None]:
    try:
        yield
    except UserError as error:
        raise UserError(f"{place}: {error}") from None


def _parse_toml(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise UserError("not valid TOML: nested too deeply") from None
    except ValueError as error:
        raise UserError(f"not valid TOML: {error}{_hint(text, str(error))}") from None


def _hint(text: str, complaint: str) -> str:
    if place := re.search(r"line (\d+), column (\d+)", complaint):
        character = text.split("\n")[int(place[1]) - 1][int(place[2]) - 1 :][:1]
        if character == "`":
            return "; remove the ``` lines that were copied with it"
        if not character.isascii():  # pasted from a page, and hard to tell from its ASCII twin
            return f"; retype the {unicodedata.name(character, 'character').lower()} there"
    if "Cannot overwrite" in complaint:
        return "; a key may be set only once"
    if "Invalid value" in complaint or "Expected newline" in complaint:
        return '; words and values with units need quotes, as in "64 KiB"'
    return ""


def _build(document: dict[str, Any], path: Path) -> Config:
    base = path.parent
    fields = keys.parse_table(document, keys.TOP_LEVEL, base, ("cluster", "metadata_servers", "file_servers"))
    fields["secret"] = _secret(fields.get("secret"), fields.get("secret_file"))
    capacity_bytes = fields.pop("capacity_bytes", None)
    fields["metadata_servers"] = _servers("metadata_servers", fields["metadata_servers"], base, None)
    fields["file_servers"] = _servers("file_servers", fields["file_servers"], base, capacity_bytes)
    if "tls" in fields:
        with _within("tls"):
            fields["tls"] = TlsConfig(**keys.parse_table(fields["tls"], keys.TLS, base, keys.TLS))
    majority = fields.get("replicas", 1) // 2 + 1
    return Config(path=path, **{"write_quorum": majority, "read_quorum": majority} | fields)


def _servers(
    key: str, entries: list[dict[str, object]], base: Path, capacity_bytes: int | None
) -> tuple[ServerConfig, ...]:
    servers = []
    for number, entry in enumerate(entries, start=1):
        with _within(f"{key}, entry {number}"):
            fields = keys.parse_table(entry, keys.SERVER, base, ("name", "address"))
        defaults = {"directory": base / fields["name"], "capacity_bytes": capacity_bytes}
        servers.append(ServerConfig(**defaults | fields))
    return tuple(servers)


def _secret(inline: bytes | None, file: Path | None) -> bytes:
    if inline is not None and file is None:
        return inline
    if inline is not None or file is None:
        raise UserError("set exactly one of 'secret' and 'secret_file'")
    with _within("secret_file"):
        secret: bytes = keys.parse_table({"secret": read_text(file)}, keys.TOP_LEVEL, file.parent)["secret"]
    return secret
