"""Runs the shared POSIX rules on the store, and works out whose tokens each change needs."""

import errno
import time

from pfsfuse.errors import fail
from pfsfuse.protocol.attributes import ROOT, Attributes
from pfsfuse.protocol.messages import metadata as wire
from pfsfuse.protocol.messages.base import Message
from pfsfuse.protocol.messages.metadata import ATTRIBUTES, NAMES, DirEntry
from pfsfuse.protocol.recipe import Recipe
from pfsfuse.protocol.rules import RULES, names
from pfsfuse.protocol.rules.effect import Effect
from pfsfuse.servers.metadata.db.store import Store
from pfsfuse.servers.metadata.fileservers.placement import Placement
from pfsfuse.servers.metadata.namespace.change import Change, attributes_of, commits_of, names_of, writers_of
from pfsfuse.servers.metadata.quotas.membership import follow_names
from pfsfuse.servers.metadata.tokens.manager import Demand


class Directories:
    """The store as the rules' `Tree`. Whatever changes it runs inside a transaction."""

    def __init__(self, store: Store, placement: Placement) -> None:
        self._store, self._placement = store, placement
        self.get, self.entry, self.is_empty, self.xattrs = (
            store.get,
            store.entry,
            store.is_empty,
            store.xattrs,
        )

    def is_below(self, directory: int, ancestor: int) -> bool:
        while directory not in (ancestor, ROOT):
            inode = self._store.committed(directory)  # no client moves a directory on its own
            if not (inode and inode.nlink):
                raise fail(errno.ENOENT)
            directory = inode.parent
        return directory == ancestor

    def new_ino(self) -> int:
        return self._store.new_id()

    def new_recipe(self, directory: Attributes, stripe_width: int, replicas: int) -> Recipe:
        return self._placement.new_recipe(directory, stripe_width, replicas)

    def resolve(self, parent: int, name: bytes) -> DirEntry:
        return names.resolve(self, parent, name)

    def change(self, request: Message) -> Change:
        effect = Effect(self, time.time_ns())
        RULES[type(request)](effect, request)
        change = Change(effect.subject, [], effect.entries, created=0 < effect.added == effect.subject)
        change.is_limited = True
        demand_of = writers_of if isinstance(request, wire.SetAttributes) else attributes_of
        for ino, inode in effect.inodes.items():
            if ino in effect.renamed:
                change.demands.append(names_of(ino))
                if isinstance(request, wire.Link | wire.Remove) and request.expected and inode.recipe:
                    # Its writers commit first, which changes what the rule compares.
                    change.demands[-1] = Demand(ino, ATTRIBUTES | NAMES, writers_of(ino).take)
                if not (inode.nlink or inode.is_directory):
                    change.replaced = inode
                change.alters_layouts |= inode.is_directory and self._inherits_anew(inode)
            elif ino != effect.added:
                change.demands.append(demand_of(ino))
        self._check_quota_edges(effect)
        change.demands += [commits_of(ino) for ino in self.apply(effect)]
        change.record = lambda recorder, client: recorder.rule_applied(client, request, effect)
        return change

    def apply(self, effect: Effect) -> list[int]:
        """Returns the files that count in other quotas afterwards."""
        store = self._store
        for ino, inode in effect.inodes.items():
            if ino == effect.added:
                was_orphan = False
                store.add(inode)
            else:
                was_orphan = not store.get(ino).nlink
                store.put(inode)
            if was_orphan != (not inode.nlink):
                store.set_orphan(ino, not was_orphan)
        for entry in effect.entries if effect.inodes else ():
            store.put_entry(entry)
        if effect.xattr:
            store.put_xattr(effect.subject, *effect.xattr)
        return self._follow_names(effect) if store.quotas.by_id and effect.entries else []

    def _follow_names(self, effect: Effect) -> list[int]:
        store, homes, files = self._store, {entry.ino: entry.parent for entry in effect.entries}, []
        for ino, inode in effect.inodes.items():
            is_renamed = ino != effect.added and inode.nlink and (ino in homes or ino in effect.renamed)
            if is_renamed and follow_names(store, inode, homes.get(ino, 0)) and inode.recipe:
                files.append(ino)
        return files

    def _check_quota_edges(self, effect: Effect) -> None:
        """Moving a tree's use at once would take a walk. `mv` copies instead, which shares the blocks."""
        quotas = self._store.quotas
        for inode in (effect.inodes[ino] for ino in effect.renamed) if quotas.by_id else ():
            if inode.is_directory and inode.nlink:
                crossed = set(inode.quotas) ^ set(effect.get(inode.parent).quotas_below)
                if any(quotas.by_id[key].is_counted for key in quotas.live(tuple(crossed))):
                    raise fail(errno.EXDEV, "a directory cannot move into or out of a quota")

    def _inherits_anew(self, moved: Attributes) -> bool:
        before, inherited = self._store.get(moved.ino), self._placement.inherited
        return before.parent != moved.parent and inherited(before) != inherited(moved)
