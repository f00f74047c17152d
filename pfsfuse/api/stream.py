"""A descriptor of the blocking client as a file object, for fsspec."""

import io
import os
from typing import Any

from pfsfuse.api.blocking import Client

BLOCK_BYTES = 64 << 10


class Stream(io.RawIOBase):
    """Unbuffered, since the client has its cache: a write is whole, and seen everywhere once it returns.

    `blocksize`, `cache` and `_fetch_range` are what fsspec's `blockcache::` needs of a file. As with fsspec's
    local files, one that was opened with "r" can be pickled: the copy opens the path again.
    """

    blocksize = BLOCK_BYTES
    cache: Any = None

    def __init__(self, fs: Any, client: Client, fd: int, path: str, mode: str) -> None:
        self.fs, self.path, self.mode = fs, path, mode
        self._client, self._descriptor = client, fd

    def __reduce__(self) -> tuple[Any, ...]:
        if self.closed:  # as one of a transaction is, when it goes to the process that commits it
            kept = {
                key: value for key, value in vars(self).items() if key not in ("_client", "cache", "close")
            }
            return _closed_copy, (type(self), kept)
        if "r" not in self.mode:
            raise ValueError("cannot pickle a file that is open for writing; close it first")
        return _reopened, (self.fs, self.path, self.mode, self.blocksize, self.tell())

    @property
    def closed(self) -> bool:
        return super().closed

    @closed.setter
    def closed(self, _: bool) -> None:
        """`blockcache::` sets it after closing."""

    @property
    def size(self) -> int:
        return self._client.fstat(self._fd).size

    def readable(self) -> bool:
        return "r" in self.mode or "+" in self.mode

    def writable(self) -> bool:
        return "r" not in self.mode or "+" in self.mode

    def seekable(self) -> bool:
        return True

    def read(self, size: int | None = -1, /) -> bytes:
        if not self.readable():
            raise io.UnsupportedOperation("the file is not open for reading")
        count = -1 if size is None or size < 0 else size
        if self.cache is None or self.writable():
            return self._client.read(self._fd, count).data
        start, end = self.tell(), self.cache.size
        data = bytes(self.cache._fetch(start, end if count < 0 else min(start + count, end)))
        self.seek(start + len(data))
        return data

    def readall(self) -> bytes:
        return self.read()

    def readinto(self, buffer: Any, /) -> int:
        view = memoryview(buffer).cast("B")
        data = self.read(len(view))
        view[: len(data)] = data
        return len(data)

    def write(self, data: Any, /) -> int:
        if not self.writable():
            raise io.UnsupportedOperation("the file is not open for writing")
        if "a" not in self.mode:
            return self._client.write(self._fd, data).count
        appended = self._client.append(self._fd, data)
        if appended.count:
            self.seek(appended.offset + appended.count)
        return appended.count

    def seek(self, offset: int, whence: int = os.SEEK_SET, /) -> int:
        return self._client.seek(self._fd, offset, whence)

    def truncate(self, size: int | None = None, /) -> int:
        end = self.tell() if size is None else size
        self._client.truncate(self._fd, end)
        return end

    def close(self) -> None:
        if not self.closed:
            super().close()
            self._client.close(self._descriptor)

    def _fetch_range(self, start: int, end: int) -> bytes:
        return self._client.read(self._fd, max(end - start, 0), start).data

    @property
    def _fd(self) -> int:
        if self.closed:
            raise ValueError("I/O operation on closed file")
        return self._descriptor


class BufferedStream(io.BufferedReader):
    """For reading in lines or small pieces."""

    def __init__(self, stream: Stream, buffer_bytes: int) -> None:
        super().__init__(stream, buffer_bytes)
        self.fs, self.path, self._stream = stream.fs, stream.path, stream
        self.blocksize, self._fetch_range = buffer_bytes, stream._fetch_range

    def __reduce__(self) -> tuple[Any, ...]:
        return _reopened, (self.fs, self.path, self._stream.mode, self.blocksize, self.tell())

    def __reduce_ex__(self, protocol: object) -> tuple[Any, ...]:
        """From Python 3.12 on, the base class refuses here."""
        return self.__reduce__()

    @property
    def closed(self) -> bool:
        return self._stream.closed

    @closed.setter
    def closed(self, _: bool) -> None:
        """`blockcache::` sets it after closing."""

    @property
    def cache(self) -> Any:
        return self._stream.cache

    @cache.setter
    def cache(self, cache: Any) -> None:
        self._stream.cache = cache

    @property
    def size(self) -> int:
        return self._stream.size


def _reopened(fs: Any, path: str, mode: str, block_bytes: int, position: int) -> io.IOBase:
    file: io.IOBase = fs._open(path, mode, block_bytes)
    file.seek(position)
    return file


def _closed_copy(kind: type[Stream], attributes: dict[str, Any]) -> Stream:
    stream = kind.__new__(kind)
    vars(stream).update(attributes, _client=attributes["fs"]._client)
    io.RawIOBase.close(stream)
    return stream
