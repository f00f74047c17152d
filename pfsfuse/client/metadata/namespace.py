"""Names and attributes, by inode: from the cache where a token covers them, or else from the server."""

import errno
from operator import itemgetter
from typing import NamedTuple

import trio

from pfsfuse.client.cache.inode import Inode
from pfsfuse.client.cache.inode_table import InodeTable
from pfsfuse.client.delegation.change_stream import ChangeStream
from pfsfuse.client.delegation.delegation import Delegation
from pfsfuse.client.metadata.readdir_prefetch import CREDIT_PER_USE, ReaddirPrefetch
from pfsfuse.client.session import Session
from pfsfuse.errors import fail
from pfsfuse.protocol.attributes import MAX_NAME_BYTES, Attributes
from pfsfuse.protocol.messages import metadata as wire
from pfsfuse.protocol.messages.base import Request
from pfsfuse.protocol.messages.delegation import YieldedMany
from pfsfuse.protocol.messages.metadata import ATTRIBUTES, NAMES, MetadataReply
from pfsfuse.protocol.ranges import INFINITY
from pfsfuse.protocol.rules.effect import Effect

READ_ONLY_REQUESTS = (wire.Lookup, wire.GetAttributes, wire.List, wire.Acquire)
PREFETCH_PATIENCE_S = 0.05


class Listed(NamedTuple):
    cookie: int
    name: bytes
    inode: Inode


class Namespace:
    """What a mount, the Python API and the gateway call to read and change names and attributes.

    A method does not suspend if the cache can answer it, or if the client can decide the change alone. An
    inode that it returns is retained for the caller, who gives it back with `InodeTable.release`.
    """

    def __init__(
        self,
        session: Session,
        table: InodeTable,
        delegation: Delegation,
        stream: ChangeStream,
        nursery: trio.Nursery,
    ) -> None:
        self._session, self._table, self._delegation, self._stream = session, table, delegation, stream
        self._nursery = nursery
        self._prefetch = ReaddirPrefetch(table.limit)
        self._prefetching: trio.Event | None = None

    @property
    def is_leased(self) -> bool:
        return self._session.is_valid

    async def perform(self, request: Request[MetadataReply]) -> None:
        if not (self._delegation.decide(request) or await self._claim_and_decide(request)):
            self._release((await self.exchange(request))[1])
        elif self._stream.is_backed_up:
            await self._stream.wait(self._stream.last_sequence)

    async def obtain(self, request: Request[MetadataReply]) -> tuple[Inode | None, bool]:
        """Returns the request's subject, and whether it was created."""
        table = self._table
        if effect := self._delegation.decide(request) or await self._claim_and_decide(request):
            subject = table.retain(table.inodes[effect.subject]) if effect.subject else None
            if self._stream.is_backed_up:
                await self._wait_for_stream([subject] if subject else [])
            return subject, 0 < effect.added == effect.subject
        reply, inodes = await self.exchange(request)
        subject = table.retain(table.inodes[reply.subject]) if reply.subject else None
        self._release(inodes)
        return subject, reply.created

    async def create(self, request: wire.Create) -> tuple[Inode, bool]:
        inode, created = await self.obtain(request)
        assert inode
        return inode, created

    async def exchange(self, request: Request[MetadataReply]) -> tuple[MetadataReply, list[Inode]]:
        """Ask the server and cache its reply. Returns that, and the inodes of its entries."""
        table, inodes = self._table, list[Inode]()
        is_change = not isinstance(request, READ_ONLY_REQUESTS)

        def apply(reply: MetadataReply, awaited: bool) -> None:
            inodes.extend(table.apply(reply))
            if isinstance(request, wire.List):
                self._note_listed(request, reply)
            elif reply.created and not reply.replayed and inodes[-1].is_current and inodes[-1].directory:
                inodes[-1].directory.listed_to = INFINITY
            if is_change and (
                reply.replayed
                or not (awaited or isinstance(request, wire.Commit))
                or any(inode.decided > table.applied for inode in inodes)
            ):
                self.distrust_names()  # the change was made, but the caches did not follow it
            if not awaited:
                self._release(inodes)

        # The client decides nothing about these inodes before it knows what the server has made of them.
        changing = self._delegation.inodes_of(request) if is_change else []
        for inode in changing:
            inode.server_changes += 1
        try:
            return await self._session.ask(request, apply), inodes
        except BaseException as error:
            if changing and not isinstance(error, OSError):
                self._delegation.give_back()  # the server may yet make the change
            self._release(inodes)
            raise
        finally:
            for inode in changing:
                inode.server_changes -= 1

    async def by_number(self, ino: int) -> Inode:
        inode, _ = await self.obtain(wire.GetAttributes(ino))
        assert inode
        return inode

    async def attributes(self, inode: Inode) -> Attributes:
        if not (inode.is_current and self._session.is_valid):
            self._release((await self.exchange(wire.GetAttributes(inode.ino)))[1])
        return inode.view()

    async def lookup(self, parent: Inode, name: bytes) -> Inode | None:
        """The inode, with attributes that were current at some moment of the call."""
        directory = parent.directory
        if directory is None:
            raise fail(errno.ENOTDIR)
        if len(name) > MAX_NAME_BYTES:
            raise fail(errno.ENAMETOOLONG)
        for is_first_try in True, False:
            if not self._session.is_valid:
                break
            if child := directory.children.get(name):
                if child[1].is_current:
                    if not (child[1].references or child[1].directory):  # probably its first use
                        self._prefetch.credit += CREDIT_PER_USE
                    return self._table.retain(child[1])
                break
            if parent.lacks(name):
                return None
            if not (is_first_try and self._prefetch.is_worth_listing(parent)):
                break
            await self._wait_for_prefetch()
            if directory.listed_to != INFINITY:
                self._release((await self._list(parent, directory.listed_to, is_guess=True))[1])
        self._prefetch.credit += CREDIT_PER_USE
        return (await self.obtain(wire.Lookup(parent.ino, name)))[0]

    def is_known_absent(self, parent: Inode, name: bytes) -> bool:
        return parent.lacks(name)

    def is_known_as(self, parent: Inode, name: bytes, inode: Inode) -> bool:
        return (parent, name) in inode.names

    async def listing(self, parent: Inode, after: int) -> tuple[list[Listed], bool]:
        """Entries past a cookie, in order and retained, and whether more follow."""
        directory, table = parent.directory, self._table
        if directory is None:
            raise fail(errno.ENOTDIR)
        if not (after or directory.listed_to):
            await self._wait_for_prefetch()
        if directory.listed_to == INFINITY and self._session.is_valid:
            self._prefetch.visit(parent)
            children = directory.children.items()
            page = [Listed(at, name, table.retain(inode)) for name, (at, inode) in children if at > after]
            self._prefetch.credit += CREDIT_PER_USE * (len(page) + 1)
            return sorted(page, key=itemgetter(0)), False
        reply, inodes = await self._list(parent, after, is_guess=False)
        page = [
            Listed(entry.cookie, entry.name, table.retain(table.inodes[entry.ino]))
            for entry in reply.dir_entries
            if entry.parent == parent.ino
        ]
        self._release(inodes)
        self._prefetch.credit += CREDIT_PER_USE * (len(page) + 1)
        return page, reply.more

    async def xattrs(self, inode: Inode) -> dict[bytes, bytes]:
        if not (await self.attributes(inode)).xattrs:
            return {}
        if inode.xattrs is not None and inode.is_current:
            return inode.xattrs

        def apply(reply: wire.Xattrs, awaited: bool) -> None:
            if inode.decided <= self._table.applied:
                inode.xattrs = reply.values if inode.is_current else None

        return (await self._session.ask(wire.GetXattrs(inode.ino), apply)).values

    def revoke(self, revocations: list[wire.Revoke]) -> None:
        """Give up tokens on names and attributes. Invalidating the kernel's caches takes a task."""
        table = self._table
        held = [(inode, each.tokens) for each in revocations if (inode := table.inodes.get(each.ino))]
        for inode, tokens in held:
            table.drop_tokens(table.retain(inode), tokens)

        async def invalidate_and_answer() -> None:
            try:
                await table.hooks.drop_tokens(held)
                self._session.notify(YieldedMany([each.id for each in revocations]))
            finally:
                self._release([inode for inode, _ in held])

        self._nursery.start_soon(invalidate_and_answer)

    def distrust_names(self) -> None:
        for inode in self._table.inodes.values():
            self._table.drop_tokens(inode, ATTRIBUTES | NAMES)
        self._table.hooks.drop_all_names_and_attributes()

    async def _claim_and_decide(self, request: Request[MetadataReply]) -> Effect | None:
        return self._delegation.decide(request) if await self._delegation.claim(request) else None

    async def _wait_for_stream(self, held: list[Inode]) -> None:
        """The socket is full, and a change must be in it before its call returns."""
        try:
            await self._stream.wait(self._stream.last_sequence)
        except BaseException:
            self._release(held)
            raise

    async def _list(
        self, directory: Inode, after: int, *, is_guess: bool
    ) -> tuple[MetadataReply, list[Inode]]:
        request = self._prefetch.request(directory, after, is_guess=is_guess)
        if not request.ahead:
            return await self.exchange(request)
        self._prefetching = arrived = trio.Event()
        try:
            return await self.exchange(request)
        finally:
            arrived.set()

    async def _wait_for_prefetch(self) -> None:
        """Another thread of the same walk may have asked for this directory already."""
        if self._prefetching is not None and not self._prefetching.is_set():
            with trio.move_on_after(PREFETCH_PATIENCE_S):
                await self._prefetching.wait()

    def _note_listed(self, request: wire.List, reply: MetadataReply) -> None:
        table = self._table
        if listed := table.inodes[request.ino].directory:
            self._prefetch.fetched(request, reply, listed)
        partial = {entry.parent for entry in reply.dir_entries if not table.inodes[entry.ino].tokens & NAMES}
        for ino in request.ino, *reply.listed:
            inode = table.inodes[ino]
            directory = inode.directory
            if not (directory and inode.is_current) or ino in partial or inode.decided > table.applied:
                continue
            if ino != request.ino:
                directory.listed_to = INFINITY
                self._prefetch.visit(inode)
            elif request.after <= directory.listed_to:
                cookies = (entry.cookie for entry in reply.dir_entries if entry.parent == ino)
                end = max(cookies, default=0) if reply.more else INFINITY
                directory.listed_to = max(directory.listed_to, end)

    def _release(self, inodes: list[Inode]) -> None:
        while inodes:
            self._table.release(inodes.pop())
