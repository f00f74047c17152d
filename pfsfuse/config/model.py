"""The settings of a cluster, once read and checked."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from pfsfuse.errors import UserError

KIB, MIB, GIB = 1 << 10, 1 << 20, 1 << 30


@dataclass(frozen=True, slots=True)
class Address:
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


@dataclass(frozen=True, slots=True)
class ServerConfig:
    name: str
    address: Address
    directory: Path
    capacity_bytes: int | None = None
    metrics: Address | None = None


@dataclass(frozen=True, slots=True)
class TlsConfig:
    """One certificate and key for every server, and the authority that clients check it against."""

    certificate: Path
    key: Path
    authority: Path


@dataclass(frozen=True, slots=True)
class Config:
    path: Path
    cluster: str
    secret: bytes = field(repr=False)
    metadata_servers: tuple[ServerConfig, ...]
    file_servers: tuple[ServerConfig, ...]
    database: str | None = field(default=None, repr=False)  # a PostgreSQL URL; None means SQLite
    tls: TlsConfig | None = None
    secret_file: Path | None = field(default=None, compare=False)  # where `secret` was read, if not inline

    block_bytes: int = 64 * KIB
    stripe_bytes: int = MIB
    stripe_width: int | None = None  # None means every server
    replicas: int = 1
    write_quorum: int = 1
    read_quorum: int = 1
    lease_s: float = 15.0
    backup_every_s: float = 3600.0  # 0 means never
    backup_keep: int = 3
    change_log_age_s: float = 86_400.0
    change_log_bytes: int = 256 * MIB  # 0 means that no changes are recorded

    # The rest are client keys, and so mount options too.
    io_timeout_s: float = 60.0
    cache_bytes: int = 2 * MIB
    flush_interval_s: float = 30.0
    harvest_low: float = 0.125  # the fraction of the cache that is free when the harvester wakes
    harvest_high: float = 0.5  # and when it rests again
    window_bytes: int = 16 * MIB  # read-ahead, and separately write-behind
    cached_inodes: int = 65_536
    kernel_names: bool = True
    dirsync: bool = False  # every change of a name or attribute waits for the metadata server
    close_waits: bool = True
    consistency: Literal["strict", "open-close"] = "strict"
    cache_dir: Path | None = None
    disk_cache_bytes: int = 10 * GIB
    log_file: Path | None = None
    metrics: Address | None = None


def server_named(name: str, servers: Sequence[ServerConfig], what: str) -> ServerConfig:
    for server in servers:
        if server.name == name:
            return server
    raise UserError(f"no {what} is named {name!r}; there are: {', '.join(s.name for s in servers)}")
