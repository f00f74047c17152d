"""Makes the same random changes through two mounts and in the model, and compares the two."""

import contextlib
import errno
import mmap
import os
import stat
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from random import Random

from pfsfuse import Client
from pfsfuse.system import syscalls
from tests.harness import wait_until
from tests.mount.snapshots.model import SNAPSHOTS, Model, Name, Node
from tests.snapshots import exchange, store, use_of

BLOCK = 4096
MAX_BLOCKS = 24
MAX_NODES, MAX_SNAPSHOTS, MAX_HELD, MAX_DEPTH = 45, 8, 4, 4
COMPARE_ALL_EVERY = 100
WEIGHTS = {
    "create": 6, "mkdir": 3, "symlink": 1, "link": 3, "remove": 5, "rename": 6, "exchange": 1,
    "write": 14, "store": 1, "truncate": 5, "punch": 3, "copy_range": 6,
    "chmod": 1, "chown": 1, "utime": 1, "change_xattr": 2, "hold": 3, "close": 2,
    "take_snapshot": 5, "delete_snapshot": 3, "clone": 4, "set_quota": 2, "remove_quota": 1,
    "compare_one": 14, "compare_held": 3, "compare_quota": 2,
}  # fmt: skip


class NothingToDo(Exception):
    """The step needs something that the tree does not have now."""


@dataclass(eq=False)
class Held:
    descriptor: int
    node: Node
    snapshot: Node | None  # the one that it lies in


class RandomRun:
    """`homes` are the directory `path` as each mount sees it. `client` takes snapshots and sets quotas."""

    def __init__(self, homes: Sequence[Path], client: Client, path: str, seed: int) -> None:
        self._homes, self._client, self._path, self._random = homes, client, Name(path), Random(seed)
        self._model, self._home = Model(), homes[0]
        self._held: list[Held] = []
        self.history: list[str] = []
        self.tally: Counter[str] = Counter()

    def run(self, steps: int, disturb: Callable[[], None] = lambda: None) -> None:
        """Leaves the directory empty. `disturb` is called before each comparison of everything."""
        try:
            for number in range(1, steps + 1):
                if self._random.random() < 0.3:  # runs on one mount earn it directory write tokens
                    self._home = self._random.choice(self._homes)
                (step,) = self._random.choices(list(WEIGHTS), list(WEIGHTS.values()))
                self.history.append(f"{number} mount-{self._homes.index(self._home)} {step}")
                with contextlib.suppress(NothingToDo):
                    getattr(self, step)()
                if number % COMPARE_ALL_EVERY == 0:
                    disturb()
                    self._compare_all()
            while self._held:
                self.close()
            for home in self._homes:
                self._home = home
                self._compare_all()
            self._remove_all()
        finally:
            for held in self._held:
                os.close(held.descriptor)

    def create(self) -> None:
        name = self._new_name()
        self._both(lambda: self._model.add(name, Node(stat.S_IFREG | 0o600)), os.mknod, self._home / name)
        if self._model[name.parent].entries.get(name.name, self._model.root).is_file:
            with self._opened(name) as (descriptor, node):
                self._write(descriptor, node, 0, self._random.randbytes(self._offset()))

    def mkdir(self) -> None:
        name = self._new_name()
        self._both(
            lambda: self._model.add(name, Node(stat.S_IFDIR | 0o700)), os.mkdir, self._home / name, 0o700
        )

    def symlink(self) -> None:
        name, target = self._new_name(), b"to-%d" % self._random.randrange(100)
        node = Node(stat.S_IFLNK | 0o777, data=target)
        self._both(lambda: self._model.add(name, node), os.symlink, target, self._home / name)

    def link(self) -> None:
        source, name = self._pick(lambda node: node.is_file), self._new_name()
        self._both(lambda: self._model.link(source, name), os.link, self._home / source, self._home / name)

    def remove(self, name: Name | None = None) -> None:
        name = name or self._pick(self._is_below_root)
        call = os.rmdir if self._model[name].is_directory else os.unlink
        self._both(lambda: self._model.remove(name), call, self._home / name)

    def rename(self) -> None:
        source, name = self._pick(self._is_below_root), self._name()
        self._both(
            lambda: self._model.rename(source, name), os.rename, self._home / source, self._home / name
        )

    def exchange(self) -> None:
        one, other = self._pick(self._is_below_root), self._pick(self._is_below_root)
        self._both(lambda: self._model.exchange(one, other), exchange, self._home / one, self._home / other)

    def write(self) -> None:
        with self._opened() as (descriptor, node):
            length = self._random.choice((1, 300, BLOCK, 2 * BLOCK + 7, 8 * BLOCK))
            self._write(descriptor, node, self._offset(), self._random.randbytes(length))

    def store(self) -> None:
        """Into a mapping, which is still there when a snapshot is taken."""
        with self._opened() as (descriptor, node):
            if not node.data:
                raise NothingToDo
            # A mount may cache pages under read tokens until a page fault shows it the mapping.
            os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
            with mmap.mmap(descriptor, len(node.data)) as mapping:
                for _ in range(2):
                    offset, byte = self._random.randrange(len(node.data)), self._random.randbytes(1)
                    self._note(offset)
                    store(mapping, offset, byte)
                    node.write(offset, byte)
                    self.take_snapshot()

    def truncate(self) -> None:
        with self._opened() as (descriptor, node):
            size = self._random.choice((0, self._offset(), self._random.randint(0, len(node.data))))
            self._both(lambda: node.truncate(size), os.ftruncate, descriptor, size)

    def punch(self) -> None:
        with self._opened() as (descriptor, node):
            span = self._offset(), self._offset() // 2 + 1
            self._both(lambda: node.punch(*span), syscalls.punch_hole, descriptor, *span)

    def copy_range(self) -> None:
        name = self._pick(lambda node: node.is_file and bool(node.data), snapshots=True)
        source, length = self._model[name], self._random.choice((self._offset() + 1, MAX_BLOCKS * BLOCK))
        start = self._random.choice((0, self._offset() % len(source.data) // BLOCK * BLOCK))
        offset, data = self._random.choice((0, self._offset())), source.data[start : start + length]
        with self._opened() as (descriptor, node), (self._home / name).open("rb") as file:
            if node is source and abs(offset - start) < len(data):
                raise NothingToDo  # the kernel refuses ranges that overlap
            self._note(f"from {name} at {start}")
            self._transfer(
                descriptor,
                node,
                offset,
                data,
                lambda: syscalls.copy_file_range(file.fileno(), descriptor, length, start, offset),
            )

    def chmod(self) -> None:
        name, bits = self._pick(_has_attributes), 0o700 | self._random.randrange(0o100)
        self._note(name)
        os.chmod(self._home / name, bits)
        self._model[name].mode = stat.S_IFMT(self._model[name].mode) | bits

    def chown(self) -> None:
        name, uid = self._pick(_has_attributes), self._random.randrange(3)
        self._note(name)
        os.chown(self._home / name, uid, -1)
        self._model[name].uid = uid

    def utime(self) -> None:
        name, when_ns = self._pick(_has_attributes), self._random.randrange(10**18)
        self._note(name)
        os.utime(self._home / name, ns=(when_ns, when_ns))
        self._model[name].modified_ns = when_ns

    def change_xattr(self) -> None:
        name, key = self._pick(_has_attributes), f"user.{self._random.randrange(2)}"
        self._note(name, key)
        if key in (xattrs := self._model[name].xattrs) and self._random.random() < 0.5:
            os.removexattr(self._home / name, key)
            del xattrs[key]
        else:
            xattrs[key] = self._random.randbytes(4)
            os.setxattr(self._home / name, key, xattrs[key])

    def hold(self) -> None:
        if len(self._held) == MAX_HELD:
            raise NothingToDo
        name = self._pick(lambda node: node.is_file, snapshots=self._random.random() < 0.4)
        top = next((above for above in name.parents if above.parent.name == SNAPSHOTS), None)
        descriptor = os.open(self._home / name, os.O_RDONLY if top else os.O_RDWR)
        self._note(name, f"as {descriptor}")
        self._held.append(Held(descriptor, self._model[name], top and self._model[top]))
        self._model.open_files.append(self._model[name])

    def close(self, held: Held | None = None) -> None:
        held = held or self._choose(self._held)
        self._note(held.descriptor)
        self._held.remove(held)
        self._model.open_files.remove(held.node)
        os.close(held.descriptor)
        if not held.node.nlink:  # the kernel reports the last close after it has returned
            wait_until(lambda: not self._wrong_quotas(), "the closed file to stop counting")

    def take_snapshot(self) -> None:
        if len(self._snapshots()) >= MAX_SNAPSHOTS:
            self.delete_snapshot()
        directory, name = self._pick(lambda node: node.is_directory), f"s{self._random.randrange(6)}"
        directory = self._random.choice((directory, directory, directory.parent, Name()))
        self._both(
            lambda: self._model.take_snapshot(directory, name),
            self._client.create_snapshot,
            *(self._path / directory, name),
        )

    def delete_snapshot(self) -> None:
        directory, name = self._choose(self._snapshots())
        self._note(directory, name)
        snapshot = self._model[directory].snapshots.pop(name)
        for held in [held for held in self._held if held.snapshot is snapshot]:
            self.close(held)
        self._client.delete_snapshot(self._path / directory, name)

    def clone(self) -> None:
        kind = self._random.choice((stat.S_ISREG, stat.S_ISDIR))
        source = self._pick(lambda node: kind(node.mode), snapshots=self._random.random() < 0.6)
        name = self._new_name()
        self._both(
            lambda: self._model.clone(source, name),
            self._client.clone,
            self._path / source,
            self._path / name,
        )

    def set_quota(self) -> None:
        """Close to what is in use, and at times below it."""
        name = self._pick(lambda node: node.is_directory)
        node = self._model[name]
        used_bytes, used_files = self._model.use_of(node)
        slack = self._random.choice((-1, 2, 6, 30))
        node.limits = max(1, used_bytes + slack * 30_000), max(1, used_files + slack)
        self._note(name, node.limits)
        self._client.set_quota(self._path / name, max_bytes=node.limits[0], max_files=node.limits[1])

    def remove_quota(self, name: Name | None = None) -> None:
        name = name or self._pick(lambda node: bool(node.limits))
        self._note(name)
        self._client.remove_quota(self._path / name)
        self._model[name].limits = None
        for node in self._model.open_files:
            node.last_quotas = tuple(quota for quota in node.last_quotas if quota.limits)

    def compare_one(self) -> None:
        self._note(name := self._pick(lambda _: True, snapshots=True))
        self._compare(name, self._model[name])

    def compare_held(self) -> None:
        self._note((held := self._choose(self._held)).descriptor)
        _compare_data("a held file", os.pread(held.descriptor, 1 << 20, 0), held.node.data)

    def compare_quota(self) -> None:
        assert not (wrong := self._wrong_quotas()), wrong

    def _wrong_quotas(self) -> list[str]:
        return [
            f"{name} counts {found}, not {expected}"
            for name, node in self._model.walk()
            if node.limits
            and (found := use_of(self._client, self._path / name)) != (expected := self._model.use_of(node))
        ]

    def _compare_all(self) -> None:
        self.history.append(f"mount-{self._homes.index(self._home)} compares everything")
        numbers = {(node, self._compare(name, node)) for name, node in self._model.walk(snapshots=True)}
        assert len(numbers) == len(dict(numbers)) == len({ino for _, ino in numbers}), "wrong hard links"
        self.compare_quota()

    def _compare(self, name: Name, node: Node) -> int:
        """Returns the inode's number."""
        path = self._home / name
        found = path.lstat()
        assert (oct(found.st_mode), found.st_uid) == (oct(node.mode), node.uid), name
        assert node.modified_ns in (None, found.st_mtime_ns), name
        if node.is_directory:
            assert sorted(os.listdir(path)) == sorted(node.entries), name
            assert found.st_nlink == 2 + sum(child.is_directory for child in node.entries.values()), name
            assert (path / SNAPSHOTS).exists() == bool(node.snapshots), name
            assert not node.snapshots or os.listdir(path / SNAPSHOTS) == list(node.snapshots), name
        else:
            assert (found.st_size, found.st_nlink) == (len(node.data), node.nlink), name
            _compare_data(name, path.read_bytes() if node.is_file else os.readlink(bytes(path)), node.data)
        if _has_attributes(node):
            assert {key: os.getxattr(path, key) for key in os.listxattr(path)} == node.xattrs, name
        return found.st_ino

    def _remove_all(self) -> None:
        """Snapshots and files go in any order."""
        while self._model.root.entries or self._model.root.snapshots:
            self._home = self._random.choice(self._homes)
            self.history.append(f"mount-{self._homes.index(self._home)} removes")
            with contextlib.suppress(NothingToDo):
                leaves = [name for name, node in self._model.walk() if not (node.entries or node.snapshots)]
                if not leaves or self._random.random() < 0.1:
                    self.delete_snapshot()
                else:
                    self.remove(self._random.choice(leaves))
                self.compare_one()
        self.compare_quota()

    def _both(self, change: Callable[[], None], call: Callable[..., object], *arguments: object) -> None:
        self._note(*(str(argument).removeprefix(f"{self._home}/") for argument in arguments))
        found = _outcome(lambda: call(*arguments))
        expected = self._predict(change)
        self._note("->", found)
        # A rename of a directory can be wrong for two reasons at once.
        assert found == expected or {found, expected} == {"EXDEV", "ENOTEMPTY"}, f"{found}, not {expected}"
        self.tally[f"{call.__name__} {found}"] += 1

    def _predict(self, change: Callable[[], None], *, keep: bool = True) -> str:
        def attempt() -> None:
            with self._model.within_quotas(keep=keep):
                change()

        return _outcome(attempt)

    def _write(self, descriptor: int, node: Node, offset: int, data: bytes) -> None:
        self._transfer(descriptor, node, offset, data, lambda: os.pwrite(descriptor, data, offset))

    def _transfer(
        self, descriptor: int, node: Node, offset: int, data: bytes, call: Callable[[], int]
    ) -> None:
        """It may stop short, but must not fail unless the whole would pass a limit."""
        self._note(f"{len(data)} bytes at {offset}")
        counts: list[int] = []
        found = _outcome(lambda: counts.append(call()))
        self._note("->", found, *counts)
        self.tally[f"transfer {found}"] += 1
        if counts:
            assert bool(data) <= counts[0] <= len(data)
            assert self._predict(lambda: node.write(offset, data[: counts[0]])) == "ok", "a limit was passed"
        else:
            assert found == self._predict(lambda: node.write(offset, data), keep=False)
            _compare_data("the file", os.pread(descriptor, 1 << 20, 0), node.data)

    @contextlib.contextmanager
    def _opened(self, name: Name | None = None) -> Iterator[tuple[int, Node]]:
        """A live file. If it is one that is held, its writes stay unclosed."""
        writable = [held for held in self._held if not held.snapshot]
        if not name and writable and self._random.random() < 0.4:
            self._note(f"held {(held := self._random.choice(writable)).descriptor}")
            yield held.descriptor, held.node
        else:
            self._note(name := name or self._pick(lambda node: node.is_file))
            with (self._home / name).open("r+b", buffering=0) as file:
                yield file.fileno(), self._model[name]

    def _pick(self, accepts: Callable[[Node], bool], *, snapshots: bool = False) -> Name:
        return self._choose([name for name, node in self._model.walk(snapshots=snapshots) if accepts(node)])

    def _choose(self, choices: Sequence):
        if not choices:
            raise NothingToDo
        return self._random.choice(choices)

    def _name(self) -> Name:
        """There are few, so that it is often taken, and was often another file's in some snapshot."""
        parent = self._pick(lambda node: node.is_directory)
        return Name(*parent.parts[: MAX_DEPTH - 1], self._random.choice("abcdef"))

    def _new_name(self) -> Name:
        if len(list(self._model.walk())) > MAX_NODES:
            self.remove()
            raise NothingToDo
        return self._name()

    def _offset(self) -> int:
        return self._random.randrange(MAX_BLOCKS) * BLOCK + self._random.choice((0, 0, 1, 2000, BLOCK - 1))

    def _snapshots(self) -> list[tuple[Name, str]]:
        return [(directory, name) for directory, node in self._model.walk() for name in node.snapshots]

    def _is_below_root(self, node: Node) -> bool:
        return node is not self._model.root

    def _note(self, *words: object) -> None:
        self.history[-1] += "".join(f" {word}" for word in words)


def _has_attributes(node: Node) -> bool:
    return node.is_file or node.is_directory


def _outcome(call: Callable[[], object]) -> str:
    try:
        call()
    except OSError as error:
        return errno.errorcode[error.errno]
    return "ok"


def _compare_data(what: object, found: bytes, expected: bytes) -> None:
    starts = range(0, max(len(found), len(expected)), BLOCK)
    wrong = [at // BLOCK for at in starts if found[at : at + BLOCK] != expected[at : at + BLOCK]]
    assert not wrong, f"{what} has {len(found)} of {len(expected)} bytes, and differs in the blocks {wrong}"
