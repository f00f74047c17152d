"""Clients' requests that only read: lookups, attributes and listings.

These never queue for tokens. While a change waits for some, they are answered from what is committed
and get none. They do wait for a holder's decided changes, and for writers to tell their sizes.
"""

from collections import deque

from pfsfuse.protocol.attributes import Attributes
from pfsfuse.protocol.messages import metadata as wire
from pfsfuse.protocol.messages.metadata import ATTRIBUTES, DirEntry, MetadataReply, Take
from pfsfuse.protocol.ranges import EVERYTHING
from pfsfuse.protocol.rules import names
from pfsfuse.servers.metadata.db.store import Store
from pfsfuse.servers.metadata.namespace.directories import Directories
from pfsfuse.servers.metadata.service.offers import Offers
from pfsfuse.servers.metadata.tokens.delegations import Delegations
from pfsfuse.servers.metadata.tokens.dispatcher import Dispatcher, Job
from pfsfuse.servers.metadata.tokens.manager import TokenManager
from pfsfuse.servers.metadata.tokens.size_queries import SizeQueries

LISTING_PAGE = 512
MAX_BYTES_AHEAD = 1 << 20  # of symbolic links' targets and access control lists, so that a reply fits a frame
READ_TOKEN_UP_TO_BYTES = 1 << 20  # a file this small comes with its read token, which saves a round trip
READ_ALL = Take(False, EVERYTHING, EVERYTHING)


class Lookups:
    """Answers from the store, with whatever tokens are free. No handler here changes the store."""

    def __init__(
        self,
        store: Store,
        directories: Directories,
        tokens: TokenManager,
        delegations: Delegations,
        dispatcher: Dispatcher,
        offers: Offers,
        queries: SizeQueries,
    ) -> None:
        self._store, self._directories, self._tokens = store, directories, tokens
        self._delegations, self._offers, self._queries = delegations, offers, queries
        dispatcher.route(wire.Lookup, self._lookup)
        dispatcher.route(wire.GetAttributes, self._get_attributes)
        dispatcher.route(wire.List, self._list)
        dispatcher.route(
            wire.GetXattrs, lambda job, request: wire.Xattrs(store.xattrs(store.get(request.ino).ino))
        )

    def _lookup(self, job: Job, request: wire.Lookup) -> MetadataReply:
        entry = self._directories.resolve(request.parent, request.name)
        return self._describe(job, entry.ino, [entry.ino or request.parent], [entry])

    def _get_attributes(self, job: Job, request: wire.GetAttributes) -> MetadataReply:
        return self._describe(job, request.ino, [request.ino], [], flush=request.flush)

    def _list(self, job: Job, request: wire.List) -> MetadataReply:
        directory = names.directory(self._directories, request.ino)
        page = self._store.entries(request.ino, request.after, LISTING_PAGE)
        if request.is_guess and not all(self._undisturbed(job.client, entry.ino) for entry in page):
            return MetadataReply(request.ino, [self._offer(job.client, directory)], [], more=True)
        more = len(page) == LISTING_PAGE
        page = [entry for entry in page if self._store.find(entry.ino)]  # only damage leaves one out
        reply = self._describe(job, request.ino, [request.ino, *(entry.ino for entry in page)], page)
        reply.more = more and bool(page)
        if request.ahead:
            self._list_ahead(job.client, request, reply)
        return reply

    def _describe(
        self, job: Job, subject: int, inodes: list[int], entries: list[DirEntry], *, flush: bool = False
    ) -> MetadataReply:
        current = self._queries.current(job, map(self._store.get, inodes), flush=flush)
        return MetadataReply(subject, [self._offer(job.client, inode) for inode in current], entries)

    def _offer(self, client: int, inode: Attributes) -> wire.Entry:
        entry = self._offers.entry(client, inode)
        if inode.recipe and entry.tokens & ATTRIBUTES and 0 < inode.size <= READ_TOKEN_UP_TO_BYTES:
            entry.grant = self._offers.grant(client, inode, READ_ALL)
        return entry

    def _list_ahead(self, client: int, request: wire.List, reply: MetadataReply) -> None:
        """Add whole directories, depth first as programs walk them. One that is in use is left out."""
        below = [entry.attributes.ino for entry in reply.entries[1:] if entry.attributes.is_directory]
        todo, seen = deque([*below, *request.others]), {request.ino}
        room, room_bytes = request.ahead, MAX_BYTES_AHEAD
        while todo and room > 0:
            if (ino := todo.popleft()) in seen:
                continue
            seen.add(ino)
            limit = min(room, LISTING_PAGE)
            page = self._store.entries(ino, 0, limit)
            room -= 1 + len(page)
            found = [self._undisturbed(client, each) for each in (ino, *(entry.ino for entry in page))]
            inodes = [inode for inode in found if inode]
            room_bytes -= sum(len(i.target) + len(i.acl) + len(i.default_acl) for i in inodes)
            if len(page) == limit or room_bytes < 0:
                return
            if len(inodes) == len(found) and inodes[0].is_directory:
                reply.entries += [self._offer(client, inode) for inode in inodes]
                reply.dir_entries += page
                reply.listed += (ino,)
                todo.extendleft(reversed([inode.ino for inode in inodes[1:] if inode.is_directory]))

    def _undisturbed(self, client: int, ino: int) -> Attributes | None:
        """The inode, if describing it takes no word with another client."""
        tokens = self._tokens
        if self._delegations.holders.get(ino, client) != client:
            return None
        if tokens.is_contended(ino) or tokens.other_writers(ino, client):
            return None
        return self._store.committed(ino)
