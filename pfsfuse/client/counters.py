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
    recalls: int = 0  # of its directory write tokens
    metadata_requests: int = 0  # round trips that a call waited for
    decided_changes: int = 0  # answered under a directory write token, without a round trip
    commit_waits: int = 0  # round trips for the acknowledgement of those, as a close has to wait
    failed_changes: int = 0  # changes and closes that were answered early, and then failed
    data_requests: int = 0
    read_bytes: int = 0  # by programs
    written_bytes: int = 0
    fetched_bytes: int = 0  # from file servers
    stored_bytes: int = 0  # to file servers, each replica counted
    repaired_blocks: int = 0

    def as_dict(self) -> dict[str, int]:
        return asdict(self)
