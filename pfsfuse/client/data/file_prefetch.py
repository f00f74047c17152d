"""Notices that a program reads one small file after another, and guesses which come next. No I/O."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import chain, islice, zip_longest

from pfsfuse.client.cache.inode import Inode

MAX_AHEAD = 64  # entries that are looked at from the program's place on
GUESSES_PER_READ = 4  # what a read that fits the pattern earns
MAX_CREDIT = 2 * MAX_AHEAD
BYTES_PER_GUESS = 128 << 10  # a larger file costs, and earns, as much as several
PAUSE_S = 2.0  # after which the credit is gone
SMALL_DIRECTORY = 256  # its files are guessed in whatever order they are read
MIN_STEPS, MAX_STEP = 2, 4  # in a larger one: so many reads in order, each passing over a few files at most
MAX_DIRECTORIES, MAX_NAMES = 256, 65_536
NAMES_SORTED_PER_READ = 64  # so that a few reads in a large directory do not pay for sorting it


class _Order:
    """A directory's subdirectories and files with data, as listed or by name."""

    def __init__(self, names: list[bytes]) -> None:
        self.names = names
        self.places = {name: place for place, name in enumerate(names)}
        self.steps = 0  # reads in a row that followed this order
        self._at = len(names)

    def step_to(self, name: bytes) -> None:
        step, self._at = self.places[name] - self._at, self.places[name]
        self.steps = self.steps + 1 if 0 < step <= MAX_STEP else 0


@dataclass(slots=True)
class _Visit:
    """What is known of the reads in one directory."""

    orders: tuple[_Order, _Order] | None = None  # as listed, and by name
    children: int = 0  # how many were cached when the orders were made
    read: set[bytes] = field(default_factory=set)  # in this pass, so probably in the kernel's cache
    guessed: set[bytes] = field(default_factory=set)  # and not read yet
    unknown_reads: int = 0  # of files that the orders lack

    @property
    def size(self) -> int:
        return len(self.orders[0].names) if self.orders else 0


class FilePrefetch:
    """Keeps the files that follow the one being read on their way: in its directory, and then depth first
    through the cached part of the tree, as `grep -r`, `tar` and `cp -r` go.

    Guesses are paid from a credit that only reads which fit the pattern earn: a read that was guessed, a
    further read in a small directory, or a read in order in a large one. So a walk gathers speed at once,
    and wrong guesses never pass `GUESSES_PER_READ` for each file that is read. The reader calls it.
    """

    def __init__(self, guess: Callable[[Inode], bool]) -> None:
        """`guess` starts to fetch a file, or returns False if there is no room for it yet."""
        self._guess = guess
        self._visits: dict[int, _Visit] = {}  # by directory, least recent first
        self._names = self._credit = 0
        self._by_name = False  # the order that the program seems to follow
        self._read_at = 0.0
        self._reads_to_batch = 0  # guesses go out in batches, so that they share requests

    def read_through(self, inode: Inode, now: float) -> None:
        """A program has got to the end of this file."""
        if not inode.names:
            return
        if now - self._read_at > PAUSE_S:
            self._credit = 0
        self._read_at = now
        parent, name = inode.names[0]
        visit = self._visit(parent)
        if name in visit.read:  # another pass begins
            visit.read.clear()
            visit.guessed.clear()
        was_guessed, is_first = name in visit.guessed, not visit.read
        visit.guessed.discard(name)
        visit.read.add(name)
        if orders := self._orders_with(visit, parent, name):
            for order in orders:
                order.step_to(name)
            if orders[0].steps != orders[1].steps:
                self._by_name = orders[1].steps > orders[0].steps
            is_small, order = visit.size <= SMALL_DIRECTORY, orders[self._by_name]
            fits = was_guessed or (not is_first if is_small else order.steps >= MIN_STEPS)
            if fits:
                self._credit = min(self._credit + GUESSES_PER_READ * _weight(inode), MAX_CREDIT)
            self._reads_to_batch -= 1
            may_begin = is_first and (is_small or order.places[name] < MAX_STEP)
            if self._credit and (fits or may_begin) and (self._reads_to_batch <= 0 or not was_guessed):
                self._guess_after(parent, visit, name)
        while len(self._visits) > MAX_DIRECTORIES or (self._names > MAX_NAMES and len(self._visits) > 1):
            self._names -= self._visits.pop(next(iter(self._visits))).size

    def _guess_after(self, parent: Inode, visit: _Visit, name: bytes) -> None:
        """Guesses in turn for programs that descend as they go, and those that read the files first."""
        assert visit.orders
        order = visit.orders[self._by_name]
        after = order.places[name] + 1
        own = order.names[after : after + MAX_AHEAD // 2]
        if visit.size <= SMALL_DIRECTORY and order.steps < MIN_STEPS:
            own += order.names[max(after - MAX_AHEAD // 2, 0) : after]
        pairs = zip_longest(islice(self._tree_after(parent, name), MAX_AHEAD), _entries(parent, visit, own))
        ahead = set[Inode]()
        for holder, following, child in filter(None, chain.from_iterable(pairs)):
            if not child.file or following in holder.read:
                continue
            if following not in holder.guessed:
                if self._credit <= 0 or not self._guess(child):
                    break
                self._credit -= _weight(child)
                holder.guessed.add(following)
            ahead.add(child)
        self._credit, self._reads_to_batch = max(self._credit, 0), min(len(ahead), MAX_AHEAD) // 3

    def _tree_after(self, directory: Inode, name: bytes) -> Iterator[tuple[_Visit, bytes, Inode]]:
        """The cached entries that follow this one, depth first."""
        for _ in range(MAX_AHEAD):
            yield from self._below(directory, name)
            if not directory.names:
                return
            directory, name = directory.names[0]

    def _below(self, directory: Inode, after: bytes | None) -> Iterator[tuple[_Visit, bytes, Inode]]:
        assert directory.directory
        count = len(directory.directory.children)
        if not count:
            return
        visit = self._visit(directory)
        if visit.children != count and count <= 4 * SMALL_DIRECTORY:
            self._sort(visit, directory)
        if visit.orders and (after is None or after in visit.orders[0].places):
            order = visit.orders[self._by_name]
            start = 0 if after is None else order.places[after] + 1
            for entry in _entries(directory, visit, order.names[start : start + MAX_AHEAD]):
                yield entry
                if entry[2].directory:
                    yield from self._below(entry[2], None)

    def _visit(self, directory: Inode) -> _Visit:
        visit = self._visits[directory.ino] = self._visits.pop(directory.ino, _Visit())
        return visit

    def _orders_with(self, visit: _Visit, directory: Inode, name: bytes) -> tuple[_Order, _Order] | None:
        assert directory.directory
        if not (visit.orders and name in visit.orders[0].places):
            visit.unknown_reads += 1
            affordable = max(
                visit.unknown_reads * NAMES_SORTED_PER_READ, 0 if visit.orders else SMALL_DIRECTORY
            )
            if len(directory.directory.children) <= affordable:
                self._sort(visit, directory)
        return visit.orders if visit.orders and name in visit.orders[0].places else None

    def _sort(self, visit: _Visit, directory: Inode) -> None:
        assert directory.directory
        children = directory.directory.children
        cookies = {
            name: cookie
            for name, (cookie, child) in children.items()
            if child.directory or (child.file and child.file.size)
        }
        self._names += len(cookies) - visit.size
        visit.orders = _Order(sorted(cookies, key=cookies.__getitem__)), _Order(sorted(cookies))
        visit.children, visit.unknown_reads = len(children), 0
        visit.read &= cookies.keys()
        visit.guessed &= cookies.keys()


def _entries(directory: Inode, visit: _Visit, names: list[bytes]) -> Iterator[tuple[_Visit, bytes, Inode]]:
    assert directory.directory
    children = directory.directory.children
    return ((visit, name, children[name][1]) for name in names if name in children)


def _weight(inode: Inode) -> int:
    """A file too large to be guessed counts as a small one."""
    size = inode.file.size if inode.file else 0
    return 1 + size // BYTES_PER_GUESS if size <= 8 * BYTES_PER_GUESS else 1
