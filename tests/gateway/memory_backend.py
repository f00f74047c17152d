"""A back end in memory: the plain model of the contract, with no limit on sizes."""

import errno
import os
import time
import uuid
from contextlib import asynccontextmanager
from dataclasses import dataclass

from pfsfuse.servers.gateway.backends.base import Directory, Entry, Version


def failure(code):
    return OSError(code, os.strerror(code))


@dataclass
class MemoryFile:
    data: bytes
    version: Version

    async def read(self, offset, count):
        return self.data[offset : offset + count]


class MemoryBackend:
    def __init__(self):
        self.nodes = {(): "directory"}

    def _find(self, names):
        if any(isinstance(self.nodes.get(names[:depth]), MemoryFile) for depth in range(len(names))):
            raise failure(errno.ENOTDIR)
        return self.nodes.get(names)

    def _entries(self, names):
        return [
            Entry(path[-1], "directory", 0)
            if node == "directory"
            else Entry(path[-1], "file", len(node.data))
            for path, node in self.nodes.items()
            if path and path[:-1] == names
        ]

    @asynccontextmanager
    async def open(self, names):
        node = self._find(names)
        if node is None:
            raise failure(errno.ENOENT)
        yield Directory(self._entries(names)) if node == "directory" else node

    def _check_destination(self, names, precondition):
        node = self._find(names)
        if node == "directory":
            raise failure(errno.EISDIR)
        precondition(node and node.version)

    async def put(self, names, body, size, precondition):
        self._check_destination(names, precondition)
        data = b"".join([chunk async for chunk in body])
        self._check_destination(names, precondition)
        self.nodes.update({names[:depth]: "directory" for depth in range(len(names))})
        self.nodes[names] = MemoryFile(data, Version(len(data), uuid.uuid4().hex, time.time()))
        return self.nodes[names].version

    async def delete(self, names, precondition):
        node = self._find(names)
        if node is None:
            raise failure(errno.ENOENT)
        precondition(node if node == "directory" else node.version)
        if self._entries(names):
            raise failure(errno.ENOTEMPTY)
        del self.nodes[names]
