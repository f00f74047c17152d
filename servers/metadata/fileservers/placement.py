"""Chooses the file servers for a new file, and for a replica that has to move."""

import errno
import itertools
import math
from collections import Counter
from collections.abc import Callable, Collection
from functools import lru_cache

from pfsfuse.config import Config
from pfsfuse.errors import fail
from pfsfuse.protocol.attributes import ROOT, Attributes
from pfsfuse.protocol.recipe import Columns, Recipe
from pfsfuse.servers.metadata.db.store import Store
from pfsfuse.servers.metadata.fileservers.registry import Member

MAX_TEMPLATES = 32
MAX_WEIGHT = 8  # servers whose free space differs by less than an eighth count as equal
PLENTY_BYTES = 64 << 30


class Placement:
    """Spreads new files over the file servers in proportion to their free space.

    The servers stand in a ring, each as often as its weight. A file takes consecutive places of the
    ring, and the next file starts one place further on. Equal servers thus get equal parts of every
    large file, and small files in turn. A server that is down, that has never answered, or that is
    nearly full beside the others is left out unless the number of replicas needs it.

    Nothing here waits or asks a server: free space is what each last reported to `note_health`.
    """

    def __init__(self, config: Config, store: Store, candidates: Callable[[], dict[str, bool]]) -> None:
        """`candidates` gives the servers that take new data, and for each whether it is up."""
        self._config, self._store, self._candidates = config, store, candidates
        self._free_bytes: dict[str, int] = {}
        self._turns = itertools.count()

    def note_health(self, member: Member) -> None:
        if member.health:
            self._free_bytes[member.name] = 0 if member.health.failure else member.health.free_bytes

    def forget(self, name: str) -> None:
        """The server has left. Another that takes its name has to answer before it gets data."""
        self._free_bytes.pop(name, None)

    def check(self, stripe_width: int, replicas: int) -> None:
        servers = len(self._candidates())
        for what, wanted in ("stripe width", stripe_width), ("number of replicas", replicas):
            if wanted > servers:
                raise fail(errno.EINVAL, f"the {what}, {wanted}, is above the {servers} file servers")

    def inherited(self, directory: Attributes | None) -> tuple[int, int]:
        """The stripe width and replicas that the directory or its ancestors prescribe; 0 where none does."""
        stripe_width = replicas = 0
        while directory and not (stripe_width and replicas):
            stripe_width = stripe_width or directory.stripe_width
            replicas = replicas or directory.replicas
            directory = None if directory.ino == ROOT else self._store.find(directory.parent)
        return stripe_width, replicas

    def new_recipe(self, directory: Attributes | None, stripe_width: int = 0, replicas: int = 0) -> Recipe:
        """A width or replica count of 0 is inherited from the directory upwards, then from the cluster."""
        if stripe_width or replicas:
            self.check(stripe_width, replicas)
        inherited = self.inherited(directory)
        ring, width, replicas = self._plan(stripe_width or inherited[0], replicas or inherited[1])
        columns = _columns(ring, next(self._turns) % len(ring), width, replicas)
        return self._recipe(self._store.new_id(width), columns)

    def templates(self, stripe_width: int, replicas: int) -> list[Recipe]:
        """Recipes without an object id, which a client uses in turn for the files that it creates itself.

        They reflect the servers' state now, so they are good for a few seconds. 0 is the cluster's default.
        """
        ring, width, replicas = self._plan(stripe_width, replicas)
        first, count = next(self._turns), min(len(ring), MAX_TEMPLATES)
        starts = ((first + index * len(ring) // count) % len(ring) for index in range(count))
        return [self._recipe(0, _columns(ring, start, width, replicas)) for start in starts]

    def quorums(self, replicas: int) -> tuple[int, int]:
        """The write and read quorum: as configured for the cluster's number of replicas, else majorities."""
        if replicas == self._config.replicas:
            return self._config.write_quorum, self._config.read_quorum
        return replicas // 2 + 1, replicas // 2 + 1

    def without(self, file: Attributes, recipe: Recipe, leaving: str) -> Columns:
        """The file's columns, with another server in each place of the one that leaves."""
        held = Counter(name for names in recipe.columns for name in names)
        columns = []
        for names, size in zip(recipe.columns, column_bytes(file, recipe), strict=True):
            columns.append(tuple(self._another(names, held, size) if n == leaving else n for n in names))
        return tuple(columns)

    def with_replicas(self, file: Attributes, recipe: Recipe, replicas: int) -> Columns:
        """The file's columns with more or fewer servers. Those that stay keep their copies."""
        candidates, held = self._candidates(), Counter[str]()
        columns: list[list[str]] = []
        for names in recipe.columns:
            columns.append(sorted(names, key=lambda name: (not candidates.get(name), held[name]))[:replicas])
            held.update(columns[-1])
        for kept, size in zip(columns, column_bytes(file, recipe), strict=True):
            while len(kept) < replicas:
                kept.append(self._another(kept, held, size))
        return tuple(map(tuple, columns))

    def _another(self, column: Collection[str], held: Counter[str], size: int) -> str:
        """A server for one more replica of the column. `held` counts the file's replicas by server."""
        ring = self._plan(0, 1)[0]
        first = next(self._turns) % len(ring)
        candidates, free = self._candidates(), self._free_bytes
        others = [
            name
            for name in dict.fromkeys([*ring[first:], *ring[:first], *candidates])
            if candidates[name] and name in free and name not in column
        ]
        if not others:
            raise fail(errno.ENOSPC, f"no server besides {', '.join(column)} is up to take a replica")
        chosen = min(others, key=lambda name: (free[name] < size, name not in ring, held[name]))
        held[chosen] += 1
        free[chosen] = max(0, free[chosen] - size)  # until its next report
        return chosen

    def _recipe(self, object_id: int, columns: Columns) -> Recipe:
        config = self._config
        quorums = self.quorums(len(columns[0]))
        return Recipe(object_id, config.block_bytes, config.stripe_bytes, columns, *quorums)

    def _plan(self, stripe_width: int, replicas: int) -> tuple[tuple[str, ...], int, int]:
        """The ring, and the width and replicas with the cluster's defaults filled in."""
        candidates, replicas = self._candidates(), replicas or self._config.replicas
        if len(candidates) < replicas:
            raise fail(errno.ENOSPC, f"{replicas} replicas need more than {len(candidates)} file servers")
        known = self._free_bytes
        free = tuple((name, known[name]) for name, is_up in candidates.items() if is_up and name in known)
        answering = len(free)
        if answering < replicas:
            rest = sorted(
                candidates.keys() - dict(free).keys(), key=lambda name: (not candidates[name], name)
            )
            count = replicas - answering if answering else max(replicas, sum(candidates.values()))
            free += tuple((name, 0) for name in rest[:count])
        ring, servers = _ring(free, replicas)
        return ring, min(stripe_width or self._config.stripe_width or servers, len(free)), replicas


def column_bytes(file: Attributes, recipe: Recipe) -> list[int]:
    """How much data each column holds. For a file with holes it is an estimate."""
    stored = min(file.size, file.blocks * recipe.block_size)
    return [recipe.column_size(column, stored) for column in range(recipe.stripe_width)]


def usable_bytes(room: Collection[int], replicas: int) -> int:
    """How much file data fits into servers with this much room each, at `replicas` copies.

    No server holds two copies of a block, so room of 1, 1 and 10 holds 1 at three replicas and 2 at two.
    """
    if replicas > len(room):
        return 0
    ordered = sorted(room, reverse=True)
    return min(sum(ordered[skipped:]) // (replicas - skipped) for skipped in range(replicas))


@lru_cache(64)
def _ring(free: tuple[tuple[str, int], ...], replicas: int) -> tuple[tuple[str, ...], int]:
    """The servers with room, each as often as its weight and evenly spaced, and how many there are.

    A file's size is unknown when it is placed, and it ends at its first full server. So a server is left
    out if it has under a quarter of the room that the roomiest servers offer, unless that is still plenty.
    """
    ordered = sorted((size for _, size in free), reverse=True)
    floor = min(ordered[replicas - 1] // 4, PLENTY_BYTES)
    weights = {
        name: max(1, math.ceil(MAX_WEIGHT * size / (ordered[0] or 1))) for name, size in free if size >= floor
    }
    divisor = math.gcd(*weights.values())
    places = [
        ((turn + (index + 0.5) / len(weights)) / (weight // divisor), name)
        for index, (name, weight) in enumerate(weights.items())
        for turn in range(weight // divisor)
    ]
    return tuple(name for _, name in sorted(places)), len(weights)


@lru_cache(1024)
def _columns(ring: tuple[str, ...], first: int, width: int, replicas: int) -> Columns:
    """Column *c* gets the first `replicas` different servers from place `first` + *c* on."""
    columns = []
    for start in range(first, first + width):
        names: dict[str, None] = {}
        while len(names) < replicas:
            names[ring[start % len(ring)]] = None
            start += 1
        columns.append(tuple(names))
    return tuple(columns)
