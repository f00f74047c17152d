"""Describes inodes to clients, each time with the tokens that are free, and destroys those nobody needs."""

import contextlib
from collections.abc import Container, Iterable

import trio

from pfsfuse.protocol.attributes import Attributes
from pfsfuse.protocol.messages.data import TRANSFER_BYTES
from pfsfuse.protocol.messages.metadata import ATTRIBUTES, NAMES, Entry, Grant, Take, Unlinked
from pfsfuse.protocol.ranges import INFINITY, Range
from pfsfuse.servers.metadata.db.store import Store
from pfsfuse.servers.metadata.namespace.extents import extents_within
from pfsfuse.servers.metadata.namespace.files import Files
from pfsfuse.servers.metadata.tokens.dispatcher import Dispatcher
from pfsfuse.servers.metadata.tokens.manager import TokenManager
from pfsfuse.system.condition import Condition

REAP_AFTER_S = 0.02
MAX_FORGOTTEN = 2048
MAX_SHARED_BLOCKS = 1 << 17  # in a grant, beyond those that are needed
MAX_LAYERS = 256  # that a grant describes. The client asks for others when it reads from them


class Offers:
    """A client holds every inode that it has been told of, and an inode lasts until nobody holds it."""

    def __init__(
        self,
        store: Store,
        files: Files,
        tokens: TokenManager,
        dispatcher: Dispatcher,
        unverified: Container[int],
    ) -> None:
        """No blocks of the `unverified` files may be granted."""
        self._store, self._files, self._tokens, self._dispatcher = store, files, tokens, dispatcher
        self._unverified = unverified
        self._forgotten: list[int] = []
        self._has_forgotten = Condition()

    def entry(self, client: int, inode: Attributes) -> Entry:
        # During the grace period some writer may have yet to reclaim its token.
        is_in_doubt = self._dispatcher.in_grace or inode.ino in self._unverified
        return Entry(inode, *self._tokens.offer(client, inode.ino, 0 if is_in_doubt else ATTRIBUTES | NAMES))

    def grant(self, client: int, file: Attributes, take: Take) -> Grant:
        if file.shared > MAX_SHARED_BLOCKS:  # each may be a share of its own, and the reply must fit a frame
            start = take.need[0] - take.need[0] % MAX_SHARED_BLOCKS
            take = Take(take.write, take.need, (start, min(start + MAX_SHARED_BLOCKS, INFINITY)))
        grant = self.describe_grant(file, take.write, self._tokens.grant(client, file.ino, take))
        grant.number = self._store.new_id() if take.write else 0
        if grant.shares:
            layers = list(dict.fromkeys(share.layer for share in grant.shares))
            found = map(self._store.committed, layers[: min(1 + file.size // TRANSFER_BYTES, MAX_LAYERS)])
            grant.layers = [self.entry(client, layer) for layer in found if layer]
        return grant

    def describe_grant(self, file: Attributes, write: bool, span: Range) -> Grant:
        content = self._store.views.content(file) if file.is_in_snapshot else file
        if content is None:
            return Grant(write, span, 0, [])
        shares = self._files.layers.shares_within(content, span) if content.shared else []
        return Grant(write, span, 0, extents_within(self._store, content, span), shares)

    def tell_unlinked(self, unlinked: Iterable[tuple[int, int]]) -> None:
        """Takes (client, inode) for each last name that a client removed, and tells the other holders."""
        news: dict[int, list[int]] = {}
        for client, ino in unlinked:
            for holder in self._tokens.holdings(ino):
                if holder != client:
                    news.setdefault(holder, []).append(ino)
        for holder, inodes in news.items():
            self._dispatcher.push(holder, Unlinked(inodes))

    def reap_soon(self, forgotten: list[int]) -> None:
        """What many clients forget shares a transaction."""
        self._forgotten += forgotten
        if len(self._forgotten) >= MAX_FORGOTTEN:
            self._reap_forgotten()
        self._has_forgotten.fire()

    async def run(self) -> None:
        while True:
            if not self._forgotten:
                await self._has_forgotten.wait()
            await trio.sleep(REAP_AFTER_S)
            self._reap_forgotten()

    def _reap_forgotten(self) -> None:
        forgotten, self._forgotten = self._forgotten, []
        with contextlib.suppress(OSError):  # they stay orphans, which the collector finds
            self.reap(forgotten, writers_are_done=True)

    def reap(self, inodes: Iterable[int], *, writers_are_done: bool = False) -> None:
        """Destroy those that have neither a name nor a holder."""
        if self._dispatcher.in_grace:
            return
        unheld = (self._store.committed(ino) for ino in set(inodes) if not self._tokens.holdings(ino))
        if dead := [inode for inode in unheld if inode and not inode.nlink]:
            with self._store.transaction():
                self._files.destroy(dead, writers_are_done=writers_are_done)
