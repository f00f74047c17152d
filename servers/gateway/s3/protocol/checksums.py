"""The checksums of S3: computing them over a stream, and joining those of an upload's parts."""

import base64
import hashlib
import zlib
from collections.abc import Callable, Iterable, Sequence
from typing import Protocol

import trio
from awscrt import checksums as crt  # type: ignore[import-untyped]

from pfsfuse.rpc.frames import Buffer
from pfsfuse.servers.gateway.s3.protocol.errors import S3Error

ALGORITHMS = ("CRC32", "CRC32C", "CRC64NVME", "SHA1", "SHA256")
# By algorithm: its function, the function that joins two results, and its length in bytes.
CRCS: dict[str, tuple[Callable[[Buffer, int], int], Callable[[int, int, int], int], int]] = {
    "CRC32": (zlib.crc32, crt.combine_crc32, 4),  # on x86, zlib's is the faster
    "CRC32C": (crt.crc32c, crt.combine_crc32c, 4),
    "CRC64NVME": (crt.crc64nvme, crt.combine_crc64nvme, 8),
}
_MIN_THREAD_BYTES = 128 << 10  # less is hashed sooner than a thread wakes


class _Hash(Protocol):
    def update(self, data: Buffer, /) -> None: ...

    def digest(self) -> bytes: ...


class _Crc:
    def __init__(self, algorithm: str) -> None:
        self._function, _, self._length = CRCS[algorithm]
        self._value = 0

    def update(self, data: Buffer) -> None:
        self._value = self._function(data, self._value)

    def digest(self) -> bytes:
        return self._value.to_bytes(self._length)


class Hashes:
    """Several checksums of one stream: "MD5", and any of `ALGORITHMS`. Empty names are ignored."""

    def __init__(self, algorithms: Iterable[str]) -> None:
        self._hashes = {algorithm: _new_hash(algorithm) for algorithm in algorithms if algorithm}

    async def update(self, data: Buffer) -> None:
        if len(data) < _MIN_THREAD_BYTES:
            self._update(data)
        else:
            await trio.to_thread.run_sync(self._update, data)  # the hash functions release the GIL

    def hex(self, algorithm: str) -> str:
        return self._hashes[algorithm].digest().hex()

    def base64(self, algorithm: str) -> str:
        return base64.b64encode(self._hashes[algorithm].digest()).decode() if algorithm else ""

    def _update(self, data: Buffer) -> None:
        for state in self._hashes.values():
            state.update(data)


def known_algorithm(name: str) -> str:
    """The name in upper case. It may be empty."""
    if name and name.upper() not in ALGORITHMS:
        raise S3Error("NotImplemented", f"the checksum algorithms are {', '.join(ALGORITHMS)}")
    return name.upper()


def checksum_header(algorithm: str) -> str:
    return f"x-amz-checksum-{algorithm.lower()}"


def multipart_etag(part_etags: Sequence[str]) -> str:
    state = _new_hash("MD5")
    state.update(bytes.fromhex("".join(part_etags)))
    return f"{state.digest().hex()}-{len(part_etags)}"


def composite_checksum(algorithm: str, checksums: Sequence[str]) -> str:
    """The checksum of the parts' checksums."""
    state = _new_hash(algorithm)
    state.update(b"".join(map(base64.b64decode, checksums)))
    return f"{base64.b64encode(state.digest()).decode()}-{len(checksums)}"


def full_object_crc(algorithm: str, checksums: Sequence[str], sizes: Sequence[int]) -> str:
    """The CRC of the parts laid end to end, from the CRC and size of each."""
    _, combine, length = CRCS[algorithm]
    value = 0
    for checksum, size in zip(checksums, sizes, strict=True):
        value = combine(value, int.from_bytes(base64.b64decode(checksum)), size)
    return base64.b64encode(value.to_bytes(length)).decode()


def _new_hash(algorithm: str) -> _Hash:
    return _Crc(algorithm) if algorithm in CRCS else hashlib.new(algorithm.lower(), usedforsecurity=False)
