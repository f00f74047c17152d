"""Notices that a directory's files are being read one after another, and guesses which come next. No I/O."""

from collections.abc import Callable
from dataclasses import dataclass, field

from pfsfuse.client.cache.inode import Directory, Inode

MIN_STEPS = 2
MAX_STEP = 4  # a program may pass over a few files
MAX_AHEAD = 32
MAX_DIRECTORIES, MAX_NAMES = 256, 65_536
NAMES_SORTED_PER_READ = 16  # so that a few reads in a large directory do not pay for sorting it


class _Order:
    def __init__(self, names: list[bytes]) -> None:
        self.names = names
        self.places = {name: place for place, name in enumerate(names)}
        self._at, self._steps, self.guessed_to = len(names), 0, 0

    def step_to(self, name: bytes) -> range:
        """The places to guess now. They come in batches, which grow with the walk."""
        place = self.places[name]
        step, self._at = place - self._at, place
        if not 0 <= step <= MAX_STEP:
            self._steps = self.guessed_to = 0
        elif step:
            self._steps += 1
        first, ahead = max(self.guessed_to, place + 1), min(2 * self._steps, MAX_AHEAD)
        if self._steps < MIN_STEPS or first > place + ahead // 2:
            return range(0)
        return range(first, min(place + 1 + ahead, len(self.names)))


@dataclass(slots=True)
class _Walk:
    orders: list[_Order] = field(default_factory=list)  # as listed, and by name if that differs
    passed: set[bytes] = field(default_factory=set)  # read in this pass, so probably in the kernel's cache
    strangers: int = 0  # reads of files that the orders lack

    @property
    def size(self) -> int:
        return len(self.orders[0].names) if self.orders else 0


class FilePrefetch:
    def __init__(self, guess: Callable[[Inode], bool]) -> None:
        """`guess` starts to fetch a file, or returns False if there is no room for it yet."""
        self._guess = guess
        self._walks: dict[int, _Walk] = {}  # by directory, least recent first
        self._names = 0

    def read_through(self, inode: Inode) -> None:
        """A program has got to the end of this file."""
        if not inode.names:
            return
        parent, name = inode.names[0]
        assert parent.directory
        walk = self._walks[parent.ino] = self._walks.pop(parent.ino, _Walk())
        if name in walk.passed:
            walk.passed.clear()
        walk.passed.add(name)
        if _has(walk, name) or self._learn(walk, parent.directory, name):
            for order in walk.orders:
                self._go_on(walk, order, parent.directory, name)
        while len(self._walks) > MAX_DIRECTORIES or (self._names > MAX_NAMES and len(self._walks) > 1):
            self._names -= self._walks.pop(next(iter(self._walks))).size

    def _go_on(self, walk: _Walk, order: _Order, directory: Directory, name: bytes) -> None:
        for place in order.step_to(name):
            following = order.names[place]
            child = directory.children.get(following)
            if child and following not in walk.passed and not self._guess(child[1]):
                return
            order.guessed_to = place + 1

    def _learn(self, walk: _Walk, directory: Directory, name: bytes) -> bool:
        """Returns whether the walk has the name now."""
        children = directory.children
        walk.strangers += 1
        if walk.strangers * NAMES_SORTED_PER_READ < len(children):
            return False
        cookies = {name: at for name, (at, child) in children.items() if child.file and child.file.size}
        listed, by_name = sorted(cookies, key=cookies.__getitem__), sorted(cookies)
        self._names += len(listed) - walk.size
        walk.orders, walk.strangers = [_Order(listed)] + ([] if by_name == listed else [_Order(by_name)]), 0
        walk.passed &= cookies.keys()
        return name in cookies


def _has(walk: _Walk, name: bytes) -> bool:
    return bool(walk.orders) and name in walk.orders[0].places
