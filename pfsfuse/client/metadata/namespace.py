"""Names and attributes, by inode: from the cache where a token covers them, or else from the server.

An inode that a method returns is retained for the caller, who gives it back with `InodeTable.release`.
"""

import errno
from operator import itemgetter
from typing import NamedTuple

import trio

from pfsfuse.client.cache.inode import Inode
from pfsfuse.client.cache.inode_table import InodeTable
from pfsfuse.client.metadata.readdir_prefetch import ReaddirPrefetch
from pfsfuse.client.session import Session
from pfsfuse.errors import fail
from pfsfuse.protocol.attributes import MAX_NAME_BYTES, Attributes
from pfsfuse.protocol.messages import metadata as wire
from pfsfuse.protocol.messages.base import Request
from pfsfuse.protocol.messages.metadata import ATTRIBUTES, NAMES, MetadataReply
from pfsfuse.protocol.ranges import INFINITY

READ_ONLY_REQUESTS = (wire.Lookup, wire.GetAttributes, wire.List, wire.Acquire, wire.Commit)


class Listed(NamedTuple):
    cookie: int
    name: bytes
    inode: Inode


class Namespace:
    def __init__(self, session: Session, table: InodeTable, nursery: trio.Nursery) -> None:
        self._session, self._table = session, table
        self._ahead = ReaddirPrefetch(lambda directory: self.perform(wire.List(directory.ino, 0)), nursery)

    @property
    def is_leased(self) -> bool:
        return self._session.is_valid

    async def exchange(self, request: Request[MetadataReply]) -> tuple[MetadataReply, list[Inode]]:
        """Send a request and cache its outcome. Returns that, and the inodes of its entries."""
        table, inodes = self._table, list[Inode]()

        def apply(outcome: MetadataReply, awaited: bool) -> None:
            inodes.extend(table.apply(outcome))
            if isinstance(request, wire.List):
                self._note_listed(request, outcome, inodes)
            elif outcome.created and not outcome.replayed and inodes[-1].is_current and inodes[-1].directory:
                inodes[-1].directory.listed_to = INFINITY
            if outcome.replayed or not (awaited or isinstance(request, READ_ONLY_REQUESTS)):
                self.distrust_names()  # the change was made, but the caches did not follow it
            if not awaited:
                self._release(inodes)

        try:
            return await self._session.ask(request, apply), inodes
        except BaseException:
            self._release(inodes)
            raise

    async def perform(self, request: Request[MetadataReply]) -> None:
        self._release((await self.exchange(request))[1])

    async def obtain(self, request: Request[MetadataReply]) -> tuple[Inode | None, bool]:
        """Returns the request's subject, and whether it was created."""
        outcome, inodes = await self.exchange(request)
        subject = self._table.retain(self._table.inodes[outcome.subject]) if outcome.subject else None
        self._release(inodes)
        return subject, outcome.created

    async def by_number(self, ino: int) -> Inode:
        inode, _ = await self.obtain(wire.GetAttributes(ino))
        assert inode
        return inode

    async def attributes(self, inode: Inode) -> Attributes:
        if not (inode.is_current and self._session.is_valid):
            await self.perform(wire.GetAttributes(inode.ino))
        return inode.view()

    async def lookup(self, parent: Inode, name: bytes) -> Inode | None:
        """The inode, with attributes that were current at some moment of the call."""
        directory = parent.directory
        if directory is None:
            raise fail(errno.ENOTDIR)
        if len(name) > MAX_NAME_BYTES:
            raise fail(errno.ENAMETOOLONG)
        if self._session.is_valid:
            if child := directory.children.get(name):
                if child[1].is_current:
                    return self._table.retain(child[1])
            elif directory.lacks(name):
                return None
        return (await self.obtain(wire.Lookup(parent.ino, name)))[0]

    def is_known_absent(self, parent: Inode, name: bytes) -> bool:
        return parent.directory is not None and parent.directory.lacks(name)

    def is_known_as(self, parent: Inode, name: bytes, inode: Inode) -> bool:
        return (parent, name) in inode.names

    async def listing(self, parent: Inode, after: int) -> tuple[list[Listed], bool]:
        """Entries past a cookie, in order and retained, and whether more follow."""
        directory, table = parent.directory, self._table
        if directory is None:
            raise fail(errno.ENOTDIR)
        if not after:
            await self._ahead.visit(parent)
        if directory.listed_to == INFINITY and self._session.is_valid:
            children = directory.children.items()
            page = [Listed(at, name, table.retain(inode)) for name, (at, inode) in children if at > after]
            return sorted(page, key=itemgetter(0)), False
        outcome, inodes = await self.exchange(wire.List(parent.ino, after))
        table.release(inodes[0])
        named = zip(outcome.bindings, inodes[1:], strict=True)
        return [Listed(binding.cookie, binding.name, inode) for binding, inode in named], outcome.more

    async def create(self, request: wire.Create) -> tuple[Inode, bool]:
        inode, created = await self.obtain(request)
        assert inode
        return inode, created

    async def xattrs(self, inode: Inode) -> dict[bytes, bytes]:
        if not (await self.attributes(inode)).xattrs:
            return {}
        if inode.xattrs is not None and inode.is_current:
            return inode.xattrs

        def apply(reply: wire.Xattrs, awaited: bool) -> None:
            inode.xattrs = reply.values if inode.is_current else None

        return (await self._session.ask(wire.GetXattrs(inode.ino), apply)).values

    def distrust_names(self) -> None:
        for inode in self._table.inodes.values():
            self._table.drop_tokens(inode, ATTRIBUTES | NAMES)
        self._table.outer.drop_all_names_and_attributes()

    def _note_listed(self, request: wire.List, outcome: MetadataReply, inodes: list[Inode]) -> None:
        directory = inodes[0].directory
        cached = inodes[0].is_current and all(inode.tokens & NAMES for inode in inodes[1:])
        if directory and cached and request.after <= directory.listed_to:
            end = outcome.bindings[-1].cookie if outcome.more else INFINITY
            directory.listed_to = max(directory.listed_to, end)

    def _release(self, inodes: list[Inode]) -> None:
        while inodes:
            self._table.release(inodes.pop())
