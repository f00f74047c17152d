"""A descriptor of the blocking client as a Python file object."""

import io
import os
from typing import Any

from pfsfuse.api.blocking import Client


class Stream(io.RawIOBase):
    """Unbuffered, since the client has its cache: a write is whole, and seen everywhere once it returns."""

    def __init__(self, client: Client, fd: int, path: str, mode: str) -> None:
        self.path, self.mode = path, mode
        self._client, self._descriptor = client, fd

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
        return self._client.read(self._fd, -1 if size is None or size < 0 else size).data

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

    @property
    def _fd(self) -> int:
        if self.closed:
            raise ValueError("I/O operation on closed file")
        return self._descriptor


class BufferedStream(io.BufferedReader):
    """For reading in lines or small pieces."""

    def __init__(self, stream: Stream, buffer_bytes: int) -> None:
        super().__init__(stream, buffer_bytes)
        self.path, self._stream = stream.path, stream

    @property
    def size(self) -> int:
        return self._stream.size
