"""What one client has done since it started."""

from dataclasses import asdict, dataclass


@dataclass(slots=True)
class Counters:
    hits: int = 0  # reads and writes that the block cache served alone
    misses: int = 0
    evictions: int = 0  # blocks
    write_backs: int = 0  # blocks
    invalidations: int = 0  # blocks dropped for a revocation
    token_requests: int = 0
    revocations: int = 0
    metadata_requests: int = 0
    data_requests: int = 0
    read_bytes: int = 0  # by programs
    written_bytes: int = 0
    fetched_bytes: int = 0  # from file servers
    stored_bytes: int = 0  # to file servers, each replica counted
    repaired_blocks: int = 0

    def as_dict(self) -> dict[str, int]:
        return asdict(self)
