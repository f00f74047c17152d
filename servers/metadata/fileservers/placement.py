"""Chooses the servers for a new file, and for the shares of a server that leaves."""

import errno
import itertools
from collections import Counter
from collections.abc import Callable

from pfsfuse.config import Config
from pfsfuse.errors import fail
from pfsfuse.protocol.attributes import ROOT, Attributes
from pfsfuse.protocol.recipe import Recipe
from pfsfuse.servers.metadata.db.store import Store


class Placement:
    def __init__(self, config: Config, store: Store, candidates: Callable[[], dict[str, bool]]) -> None:
        """`candidates` gives the servers that take new data, and for each whether it is up."""
        self._config, self._store, self._candidates = config, store, candidates
        self._turns = itertools.count()

    def check(self, stripe_width: int, replicas: int) -> None:
        servers = len(self._candidates())
        for what, wanted in ("stripe width", stripe_width), ("number of replicas", replicas):
            if wanted > servers:
                raise fail(errno.EINVAL, f"the {what}, {wanted}, is above the {servers} file servers")

    def new_recipe(self, directory: Attributes | None, stripe_width: int = 0, replicas: int = 0) -> Recipe:
        """A width or replica count of 0 is inherited from the directory upwards, then the cluster."""
        self.check(stripe_width, replicas)
        config = self._config
        while directory and not (stripe_width and replicas):
            stripe_width = stripe_width or directory.stripe_width
            replicas = replicas or directory.replicas
            directory = None if directory.ino == ROOT else self._store.find(directory.parent)
        replicas = replicas or config.replicas
        servers = self._rotation(replicas)
        width = min(stripe_width or config.stripe_width or len(servers), len(servers))
        columns = tuple(
            tuple(servers[(column + copy) % len(servers)] for copy in range(replicas))
            for column in range(width)
        )
        majority = replicas // 2 + 1
        quorums = (config.write_quorum, config.read_quorum) if replicas == config.replicas else [majority] * 2
        return Recipe(self._store.new_id(width), config.block_bytes, config.stripe_bytes, columns, *quorums)

    def successors(self, recipe: Recipe, leaving: str) -> dict[int, str]:
        """For each column on the server, one that is up and lacks it, and has few of the file's others."""
        servers = [name for name in self._rotation(1) if self._candidates()[name]]
        shares = Counter(name for column in recipe.columns for name in column)
        chosen = {}
        for number, column in enumerate(recipe.columns):
            if leaving in column:
                others = [name for name in servers if name not in column]
                if not others:
                    raise fail(errno.ENOSPC, f"no other server is up to take one of {len(column)} replicas")
                chosen[number] = min(others, key=shares.__getitem__)
                shares[chosen[number]] += 1
        return chosen

    def _rotation(self, replicas: int) -> list[str]:
        """Each file starts one server further on, so that small files spread over all of them."""
        candidates = self._candidates()
        if len(candidates) < replicas:
            raise fail(errno.ENOSPC, f"{replicas} replicas need more than {len(candidates)} file servers")
        servers = [name for name, up in candidates.items() if up]
        if len(servers) < replicas:
            servers += [name for name, up in candidates.items() if not up][: replicas - len(servers)]
        first = next(self._turns) % len(servers)
        return servers[first:] + servers[:first]
