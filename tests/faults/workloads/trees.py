"""Trees that one mount unpacks and removes, as tar and rm do, and that the others compare with a model."""

import contextlib
import errno
import os
import stat
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from random import Random
from typing import NamedTuple

from tests.faults.model import NOTHING, UNIT, Undone, Violation, stamp_of, unit_bytes
from tests.faults.workloads.base import WRITERS, if_free, opened, read_file, stamps, write_all

MAX_TREES = 3  # of one writer
DIRECTORY, FILE, SYMLINK = stat.S_IFDIR | 0o700, stat.S_IFREG | 0o600, stat.S_IFLNK | 0o777
State = dict[str, int]  # each path's mode


class Step(NamedTuple):
    """A file's name starts with the stamp and the number of units of its content: `f17-3`."""

    call: str
    path: str
    argument: str | int = 0

    @property
    def covers(self) -> bool:
        """Whether its success promises that all earlier steps last."""
        return self.call in ("close", "fsync")


def replay(state: State, steps: list[Step]) -> State | None:
    """None if one of the steps could not have succeeded."""
    state = dict(state)
    for call, path, argument in steps:
        if call in ("mkdir", "create", "symlink"):
            if (parent := os.path.dirname(path)) != "trees" and parent not in state:
                return None
            state[path] = {"mkdir": DIRECTORY, "create": FILE, "symlink": SYMLINK}[call]
        elif path not in state or (call == "rmdir" and any(other.startswith(f"{path}/") for other in state)):
            return None
        elif call == "chmod":
            state[path] = stat.S_IFMT(state[path]) | argument
        elif call in ("link", "rename"):
            if os.path.dirname(argument) not in state:
                return None
            state[argument] = state.pop(path) if call == "rename" else state[path]
        elif call in ("unlink", "rmdir"):
            del state[path]
    return state


def missing_steps(state: State, steps: list[Step], done: int, found: State) -> range | None:
    """Which consecutive steps have to be left out to arrive at `found`; None if no such run is allowed.

    The first `done` steps returned, and one more may have failed. No successful close or fsync may be left
    out. The shortest run at the end is preferred, so a prefix is recognised as one.
    """
    gaps = [range(first, end) for end in range(done, -1, -1) for first in range(end, -1, -1)]
    for gap in gaps:
        if not any(steps[index].covers for index in gap):
            for end in {done, len(steps)} if gap.stop < done or not gap else {done}:
                if replay(state, steps[: gap.start] + steps[gap.stop : end]) == found:
                    return gap
    return None


@dataclass
class _Tree:
    root: str
    writer: int
    state: State = field(default_factory=dict)  # as another mount last saw it
    steps: list[Step] = field(default_factory=list)  # since then
    began_at: list[float] = field(default_factory=list)  # for each of them
    done: int = 0  # how many of them returned
    closed: set[str] = field(default_factory=set)  # the files whose content close acknowledged
    lock: threading.Lock = field(default_factory=threading.Lock)

    @contextlib.contextmanager
    def step(self, call: str, path: str, argument: str | int = 0) -> Iterator[None]:
        self.steps.append(Step(call, path, argument))
        self.began_at.append(time.monotonic())
        yield
        self.done += 1


class Trees:
    """A tree is changed by one step of its writer, and then rests until another mount has judged it.

    The tree must be what the calls made it. If the writer's mount died, it may be what a prefix of them
    made it, but one that includes the last close or fsync. Every name must have its inode.
    """

    def __init__(self, home: int) -> None:
        os.mkdir("trees", dir_fd=home)
        self._trees: list[list[_Tree]] = [[] for _ in range(WRITERS)]

    def write(self, home: int, writer: int, random: Random) -> None:
        own = self._trees[writer]
        own[:] = [tree for tree in own if tree.state or tree.steps]
        if len(own) < MAX_TREES:
            tree = _Tree(f"trees/{next(stamps)}", writer)
            with tree.lock:
                own.append(tree)
                _unpack(home, tree, random)
        elif judged := [tree for tree in own if not tree.steps]:
            with if_free(judged[0].lock) as is_free:
                if is_free:
                    _remove(home, judged[0])

    def check(self, home: int, mount: int, random: Random | None) -> None:
        """The writer's own mount is no judge: it may show changes that are yet to be lost."""
        others = [tree for writer, own in enumerate(self._trees) if writer != mount for tree in own.copy()]
        if random and others:
            others = [tree for tree in others if tree.steps] or [random.choice(others)]
        for tree in others:
            with if_free(tree.lock) as is_free:
                if is_free:
                    _judge(home, tree)
                else:  # looking takes the directories from their writer in mid-work
                    with contextlib.suppress(FileNotFoundError), _ignoring_stale():
                        _observe(home, tree.root)


def _unpack(home: int, tree: _Tree, random: Random) -> None:
    directories = [tree.root]
    with tree.step("mkdir", tree.root):
        os.mkdir(tree.root, 0o700, dir_fd=home)
    for _ in range(random.randint(3, 9)):
        stamp, parent, roll = next(stamps), random.choice(directories), random.random()
        if roll < 0.3:
            with tree.step("mkdir", path := f"{parent}/d{stamp}"):
                os.mkdir(path, 0o700, dir_fd=home)
            directories.append(path)
        elif roll < 0.45:
            with tree.step("symlink", path := f"{parent}/s{stamp}"):
                os.symlink(f"s{stamp}", path, dir_fd=home)
        else:
            _add_file(
                home, tree, f"{parent}/f{stamp}-{random.choice((1, 1, 4, 40, 150))}", directories, random
            )
    if random.random() < 0.2:
        with opened(home, tree.root, os.O_RDONLY) as directory, tree.step("fsync", tree.root):
            os.fsync(directory)


def _add_file(home: int, tree: _Tree, path: str, directories: list[str], random: Random) -> None:
    name, ends = os.path.basename(path), {"src_dir_fd": home, "dst_dir_fd": home}
    stamp, units = _content_of(name)
    with tree.step("create", path):
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600, dir_fd=home)
    with tree.step("close", path):
        try:
            write_all(descriptor, b"".join(unit_bytes(unit, stamp) for unit in range(units)), 0)
        finally:
            os.close(descriptor)
    tree.closed.add(name)
    if random.random() < 0.5:
        with tree.step("chmod", path, 0o640):
            os.chmod(path, 0o640, dir_fd=home)
    if call := random.choice(("", "link", "rename")):
        with tree.step(call, path, other := f"{random.choice(directories)}/{name}.{call}"):
            getattr(os, call)(path, other, **ends)


def _remove(home: int, tree: _Tree) -> None:
    for path in sorted(tree.state, reverse=True):
        call = "rmdir" if stat.S_ISDIR(tree.state[path]) else "unlink"
        with tree.step(call, path):
            getattr(os, call)(path, dir_fd=home)


def _judge(home: int, tree: _Tree) -> None:
    try:
        found = _observe(home, tree.root)
        gap = missing_steps(tree.state, tree.steps, tree.done, found)
        if gap is None and tree.done < len(tree.steps):  # the call that failed took effect during the walk
            gap = missing_steps(tree.state, tree.steps, tree.done, found := _observe(home, tree.root))
        for path in found:
            if stat.S_ISREG(found[path]):
                _check_content(home, tree, path)
    except OSError as error:
        if error.errno in (errno.ENOENT, errno.ESTALE) and tree.done == len(tree.steps):
            error.strerror += " (a name without its inode?)"
        raise
    if gap is None:
        steps = [tuple(step) for step in tree.steps]
        raise Violation(f"{tree.root} was {tree.state}; after {tree.done} of {steps} it is {found}")
    steps, began_at, done = tree.steps, tree.began_at, tree.done
    tree.state, tree.steps, tree.began_at, tree.done = found, [], [], 0
    if gap:
        went_on, now = gap.stop < done, time.monotonic()
        raise Undone(
            f"{steps[gap.start : gap.stop]} left no trace", tree.writer, began_at[gap.start], now, went_on
        )


def _observe(home: int, root: str) -> State:
    with opened(home, "trees", os.O_RDONLY) as trees:
        pending, found = [root] * (os.path.basename(root) in os.listdir(trees)), {}
    while pending:
        path = pending.pop()
        found[path] = os.lstat(path, dir_fd=home).st_mode
        if stat.S_ISDIR(found[path]):
            with opened(home, path, os.O_RDONLY) as directory:
                pending += [f"{path}/{name}" for name in os.listdir(directory)]
        elif stat.S_ISLNK(found[path]) and os.readlink(path, dir_fd=home) != os.path.basename(path):
            raise Violation(f"{path} points elsewhere")
    return found


def _check_content(home: int, tree: _Tree, path: str) -> None:
    name, data = os.path.basename(path).split(".")[0], read_file(home, path)
    stamp, units = _content_of(name)
    found = [stamp_of(data[unit * UNIT :][:UNIT], unit) for unit in range(units)]
    if len(data) > units * UNIT or not set(found) <= ({stamp} if name in tree.closed else {stamp, NOTHING}):
        closed = "was closed" if name in tree.closed else "was not closed"
        raise Violation(f"{path}, which {closed}, has {len(data)} bytes of writes {set(found)}")


def _content_of(name: str) -> tuple[int, int]:
    stamp, units = name.removeprefix("f").split("-")
    return int(stamp), int(units)


@contextlib.contextmanager
def _ignoring_stale() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno != errno.ESTALE:
            raise
