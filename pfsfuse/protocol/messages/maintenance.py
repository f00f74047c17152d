"""Long work that an operator starts on the metadata server: one piece a connection, which it ends with."""

from enum import IntEnum

from pfsfuse.protocol.messages.base import Count, Done, Message, Record, Request


class StartFsck(Request[Done]):
    repair: bool


class StartScrub(Request[Done]):
    pass


class StartBackup(Request[Done]):
    pass


class Verdict(IntEnum):
    PROBLEM = 0
    REPAIRED = 1
    HARMLESS = 2


class Finding(Record):
    verdict: Verdict
    text: str


class Progress(Message):
    """The findings and the backup's bytes are those since the last reply."""

    findings: list[Finding]
    data: bytes
    done_bytes: Count
    total_bytes: Count
    inodes: Count
    finished: bool


class GetProgress(Request[Progress]):
    """The work waits for a caller that is slow to ask."""
