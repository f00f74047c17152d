"""A file system in memory whose snapshots and clones copy everything, and whose quotas walk the tree."""

import contextlib
import copy
import errno
import os
import stat
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from pathlib import PurePosixPath as Name

SNAPSHOTS = ".snapshots"
Use = tuple[int, int]  # bytes and files


def refuse(code: int) -> OSError:
    return OSError(code, os.strerror(code))


@dataclass(eq=False)
class Node:
    mode: int
    uid: int = 0
    data: bytes = b""  # or the target of a symbolic link
    nlink: int = 1  # not kept for directories
    modified_ns: int | None = None  # known only from `utime` until the next change
    xattrs: dict[str, bytes] = field(default_factory=dict)
    entries: dict[str, "Node"] = field(default_factory=dict)
    snapshots: dict[str, "Node"] = field(default_factory=dict)
    limits: Use | None = None
    last_quotas: tuple["Node", ...] = ()  # in which it counted when its last name went

    @property
    def is_directory(self) -> bool:
        return stat.S_ISDIR(self.mode)

    @property
    def is_file(self) -> bool:
        return stat.S_ISREG(self.mode)

    def walk(self, name: Name, *, snapshots: bool = False) -> Iterator[tuple[Name, "Node"]]:
        yield name, self
        for part, child in self.entries.items():
            yield from child.walk(name / part, snapshots=snapshots)
        for part, child in self.snapshots.items() if snapshots else ():
            yield from child.walk(name / SNAPSHOTS / part)

    def copied(self, copies: dict["Node", "Node"]) -> "Node":
        """Names of one file stay names of one file. Snapshots and quotas stay behind."""
        if self not in copies:
            entries = {name: child.copied(copies) for name, child in self.entries.items()}
            copies[self] = Node(
                self.mode, self.uid, self.data, self.nlink, self.modified_ns, dict(self.xattrs), entries
            )
        return copies[self]

    def write(self, offset: int, data: bytes) -> None:
        if data:
            self.data = self.data[:offset].ljust(offset, b"\0") + data + self.data[offset + len(data) :]
            self.modified_ns = None

    def truncate(self, size: int) -> None:
        self.data, self.modified_ns = self.data[:size].ljust(size, b"\0"), None

    def punch(self, offset: int, length: int) -> None:
        self.write(offset, bytes(len(self.data[offset : offset + length])))
        self.modified_ns = None


class Model:
    """A change raises the OSError that the file system must give. Callers name only what exists."""

    def __init__(self) -> None:
        self.root = Node(stat.S_IFDIR | 0o755)
        self.open_files: list[Node] = []

    def __getitem__(self, name: Name) -> Node:
        node, parts = self.root, iter(name.parts)
        for part in parts:
            node = node.snapshots[next(parts)] if part == SNAPSHOTS else node.entries[part]
        return node

    def walk(self, *, snapshots: bool = False) -> Iterator[tuple[Name, Node]]:
        return self.root.walk(Name(), snapshots=snapshots)

    def use_of(self, directory: Node, open_files: Collection[Node] | None = None) -> Use:
        open_files = self.open_files if open_files is None else open_files
        below = {node for _, node in directory.walk(Name())} - {directory}
        below |= {node for node in open_files if not node.nlink and directory in node.last_quotas}
        return sum(len(node.data) for node in below if node.is_file), len(below)

    def quotas_above(self, name: Name) -> tuple[Node, ...]:
        return tuple(self[parent] for parent in name.parents if self[parent].limits)

    @contextlib.contextmanager
    def within_quotas(self, *, keep: bool = True) -> Iterator[None]:
        """Undoes a change that makes any use grow beyond its limit. Without `keep`, undoes any."""
        nodes = {node for _, node in self.walk()} | set(self.open_files)
        saved = {node: {key: copy.copy(value) for key, value in vars(node).items()} for node in nodes}
        before = {node: self.use_of(node) for node in nodes if node.limits}
        nameless = [node for node in self.open_files if not node.nlink]
        try:
            yield
            for node, use in before.items():
                # What a rename brings in must fit once the file that it replaces is gone, open or not.
                uses = use, self.use_of(node, nodes), self.use_of(node, nameless)
                for old, with_replaced, new, limit in zip(*uses, node.limits, strict=True):
                    if with_replaced > old and new > limit:
                        raise refuse(errno.EDQUOT)
        except OSError:
            keep = False
            raise
        finally:
            for node, state in () if keep else saved.items():
                vars(node).update(state)

    def add(self, name: Name, node: Node) -> None:
        if name.name in (parent := self[name.parent]).entries:
            raise refuse(errno.EEXIST)
        parent.entries[name.name], parent.modified_ns = node, None

    def link(self, source: Name, name: Name) -> None:
        self.add(name, self[source])
        self[source].nlink += 1

    def remove(self, name: Name) -> None:
        if (node := self[name]).entries or node.snapshots:
            raise refuse(errno.ENOTEMPTY)
        node.nlink, node.last_quotas = node.nlink - 1, self.quotas_above(name)
        self._detach(name)

    def rename(self, source: Name, name: Name) -> None:
        node, old = self[source], self[name.parent].entries.get(name.name)
        if node is old:
            return
        if source in name.parents:
            raise refuse(errno.EINVAL)
        if name in source.parents:
            raise refuse(errno.ENOTEMPTY)
        if old and old.is_directory != node.is_directory:
            raise refuse(errno.EISDIR if old.is_directory else errno.ENOTDIR)
        if old:
            self.remove(name)
        self._check_edge(source, name)
        self._detach(source)
        self.add(name, node)

    def exchange(self, first: Name, second: Name) -> None:
        if first in second.parents or second in first.parents:
            raise refuse(errno.EINVAL)
        self._check_edge(first, second)
        self._check_edge(second, first)
        if (one := self[first]) is not (other := self[second]):
            parents = self[first.parent], self[second.parent]
            for parent, name, node in zip(parents, (first, second), (other, one), strict=True):
                parent.entries[name.name], parent.modified_ns = node, None

    def take_snapshot(self, directory: Name, name: str) -> None:
        if name in (node := self[directory]).snapshots:
            raise refuse(errno.EEXIST)
        node.snapshots[name] = node.copied({})

    def clone(self, source: Name, name: Name) -> None:
        top = self[source].copied({})
        nodes = [node for _, node in top.walk(name)]
        for node in nodes:
            node.nlink = nodes.count(node)
        self.add(name, top)

    def _detach(self, name: Name) -> None:
        parent = self[name.parent]
        del parent.entries[name.name]
        parent.modified_ns = None

    def _check_edge(self, source: Name, name: Name) -> None:
        if self[source].is_directory and self.quotas_above(source) != self.quotas_above(name):
            raise refuse(errno.EXDEV)
