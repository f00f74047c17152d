"""The intake log: new small objects that are acknowledged and wait to enter the index as a group."""

import os
import struct
from pathlib import Path

from pfsfuse.protocol.messages.data import BlockInfo, checksum
from pfsfuse.system.files import write_fully

FILE = "intake"
MAX_OBJECTS = 128
MAX_BYTES = 512 << 10
# The sequence, the object, and its block's length, checksum and version.
HEADER = struct.Struct("<QQIQQQ")
SEAL = struct.Struct("<Q")  # a checksum of the header, seeded with the id of the run that wrote it


class Intake:
    """Lets the write of a new small object cost one `pwrite` instead of a commit.

    Each record continues the index's sequence, and every commit first takes in all records, after which
    the file is written from its start again. So the index and this log together are always a prefix of
    the server's changes. The file is never synced: it only has to outlive the process, because `Sync`
    commits first. Only a start reads it. The store calls it, on the loop.
    """

    def __init__(self, directory: Path, max_bytes: int) -> None:
        self.objects: dict[int, tuple[BlockInfo, bytes]] = {}  # the only block of each
        self._descriptor = os.open(directory / FILE, os.O_RDWR | os.O_CREAT, 0o600)
        self._max_bytes = min(MAX_BYTES, max_bytes)
        self._end = 0

    def close(self) -> None:
        os.close(self._descriptor)

    @property
    def is_full(self) -> bool:
        return len(self.objects) >= MAX_OBJECTS or self._end >= self._max_bytes

    def append(self, run: int, sequence: int, object_id: int, info: BlockInfo, data: bytes) -> None:
        header = HEADER.pack(sequence, object_id, info.length, info.checksum, *info.version)
        record = b"".join((header, SEAL.pack(checksum(header, run)), data))
        write_fully(self._descriptor, record, self._end)
        self._end += len(record)
        self.objects[object_id] = info, data

    def clear(self) -> None:
        """Call once the objects are committed."""
        self.objects.clear()
        self._end = 0

    def recover(self, run: int, last_sequence: int) -> None:
        """Load the records of that run which follow the index's last sequence, up to the first torn one."""
        log = os.pread(self._descriptor, os.fstat(self._descriptor).st_size, 0)
        while (start := self._end + HEADER.size + SEAL.size) <= len(log):
            header = log[self._end : self._end + HEADER.size]
            sequence, object_id, length, digest, grant, counter = HEADER.unpack(header)
            data = log[start : start + length]
            if (
                log[start - SEAL.size : start] != SEAL.pack(checksum(header, run))
                or sequence != last_sequence + len(self.objects) + 1
                or checksum(data) != digest
            ):
                return
            self.objects[object_id] = BlockInfo(0, length, digest, (grant, counter)), data
            self._end = start + length
