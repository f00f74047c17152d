"""The rules that tie several settings together."""

from collections import Counter
from collections.abc import Iterable

from pfsfuse.config.model import KIB, MIB, Config
from pfsfuse.config.values import format_size
from pfsfuse.errors import UserError

PAGE_BYTES = 4 * KIB
MAX_BLOCK_BYTES = MIB


def check_cluster(config: Config) -> None:
    _check_servers(config)
    _check_layout(config)
    _check_quorums(config.replicas, config.write_quorum, config.read_quorum)


def check_client(config: Config) -> None:
    block = format_size(config.block_bytes)
    if config.cache_bytes < 2 * config.block_bytes:
        raise UserError(
            f"cache_size ({format_size(config.cache_bytes)}) must hold at least 2 blocks of {block}"
        )
    if config.window_bytes < config.block_bytes:
        raise UserError(f"window_size ({format_size(config.window_bytes)}) must hold a block of {block}")
    if config.harvest_low >= config.harvest_high:
        raise UserError(
            f"harvest_low ({config.harvest_low:.1%}) must be below harvest_high ({config.harvest_high:.1%})"
        )


def _check_servers(config: Config) -> None:
    servers = config.metadata_servers + config.file_servers
    _check_distinct("name", (server.name for server in servers))
    _check_distinct("address", (str(a) for server in servers for a in (server.address, server.metrics) if a))
    _check_distinct("directory", (f"{server.directory} on {server.address.host}" for server in servers))
    if len(config.metadata_servers) > 1 and config.database is None:
        raise UserError("several metadata servers need a PostgreSQL URL as the database")


def _check_distinct(what: str, items: Iterable[str]) -> None:
    for item, count in Counter(items).items():
        if count > 1:
            raise UserError(f"the {what} {item} is given to more than one server")


def _check_layout(config: Config) -> None:
    block = format_size(config.block_bytes)
    if config.block_bytes % PAGE_BYTES or config.block_bytes > MAX_BLOCK_BYTES:
        raise UserError(f"block_size ({block}) must be a multiple of 4 KiB, and at most 1 MiB")
    if config.stripe_bytes % config.block_bytes:
        stripe = format_size(config.stripe_bytes)
        raise UserError(f"stripe_size ({stripe}) must be a multiple of block_size ({block})")
    servers = len(config.file_servers)
    for key, count in (("stripe_width", config.stripe_width), ("replicas", config.replicas)):
        if count is not None and count > servers:
            raise UserError(f"{key} ({count}) is above the number of file servers ({servers})")


def _check_quorums(replicas: int, write: int, read: int) -> None:
    for key, quorum in (("write_quorum", write), ("read_quorum", read)):
        if quorum > replicas:
            raise UserError(f"{key} ({quorum}) is above replicas ({replicas})")
    if 2 * write <= replicas:
        raise UserError(
            f"write_quorum ({write}) and replicas ({replicas}) break the rule 2W > N: "
            "two writes could miss each other"
        )
    if read + write <= replicas:
        raise UserError(
            f"read_quorum ({read}), write_quorum ({write}) and replicas ({replicas}) break the rule "
            "R + W > N: a read could miss the last write"
        )
