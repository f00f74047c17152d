"""Files that are open on a mount while another client writes to them: sizes, and running programs."""

import contextlib
from collections import Counter
from collections.abc import Awaitable, Callable

import trio

from pfsfuse.client.cache.inode import File, Inode
from pfsfuse.client.cache.inode_table import InodeTable
from pfsfuse.client.session import Session
from pfsfuse.protocol.messages import open_files as wire
from pfsfuse.protocol.messages.metadata import GetAttributes, MetadataReply

MAX_IDLE_WATCHED = 4096


class KernelFiles:
    """What only a mount in the strict mode does for its open files. This one has no kernel."""

    keeps_sizes = False

    async def raise_size(self, inode: Inode, size: int) -> None:
        """Make the kernel's size of the file at least this. It must not wait for a token."""

    async def yield_pages(self, inode: Inode, span: tuple[int, int]) -> None:
        """The write token on these bytes is about to go: take back what mappings could still change."""

    async def collect_stores(self, inode: Inode) -> None:
        """Write what mappings have changed."""


async def _no_closes(ino: int) -> None:
    pass


class SharedOpens:
    """Keeps the size that a mount's kernel has of an open file in step with other clients' writes.

    The kernel uses that size for mappings, `sendfile`, `splice`, `copy_file_range` and `RWF_APPEND`
    without asking. While a mount holds a file's attributes token nobody else writes, and nothing is
    needed. Without the token it *watches* the file: a writer then calls `announce` after each call that
    made the file longer, and that returns once every watching kernel has the size.

    The same report tells the metadata server of a running program, whose file it lets nobody write to.
    """

    def __init__(self, session: Session, table: InodeTable) -> None:
        self.kernel = KernelFiles()
        # Returns once the descriptors of an inode that have been closed so far are released.
        self.finish_closes: Callable[[int], Awaitable[None]] = _no_closes
        self.watched: set[int] = set()  # the inodes whose growth this client must announce
        self.reported: dict[int, int] = {}  # by inode, what the server knows that it is open for here
        self.running: Counter[int] = Counter()  # by inode, the handles that run it as a program
        self.write_only: Counter[int] = Counter()  # by inode, the handles that do not use the kernel's size
        self._session, self._table = session, table

    def report(self, inode: Inode) -> None:
        """Tell the server, without waiting, what the file is open for now, if that is news."""
        open_for = self._open_for(inode)
        if open_for != self.reported.get(inode.ino, 0):
            self.reported[inode.ino] = open_for
            if not open_for:
                del self.reported[inode.ino]
            self._send(inode.ino)

    async def watch(self, inode: Inode) -> None:
        """For an open file whose attributes token is missing: report it, and give the kernel its size."""

        def apply(reply: MetadataReply, awaited: bool) -> None:
            for described in self._table.apply(reply):
                self._table.release(described)

        self.report(inode)
        await self._session.ask(GetAttributes(inode.ino), apply)
        await self.kernel.raise_size(inode, inode.view().size)

    async def announce(self, file: File) -> None:
        """After a call that made a `watched` file longer, with no token pinned."""
        recipe = file.recipe
        await self._session.ask(wire.Grew(file.inode.ino, file.size, (recipe.object, recipe.generation)))

    def reclaim(self) -> list[tuple[int, int]]:
        """Attributes tokens do not outlive a connection, and a notice may have been lost with it."""
        self.watched.update(file.inode.ino for file in self._table.writing)
        opens = ((ino, self._open_for(inode)) for ino, inode in self._table.inodes.items() if inode.handles)
        self.reported = {ino: open_for for ino, open_for in opens if open_for}
        return list(self.reported.items())

    async def watch_again(self, inode: Inode) -> None:
        """In a new session, which knows nothing of this open file."""
        self.reported.pop(inode.ino, None)
        with contextlib.suppress(OSError):
            await self.watch(inode)

    def receive(self, notice: wire.Notice, nursery: trio.Nursery) -> None:
        if not isinstance(notice, wire.Watched):
            nursery.start_soon(self._answer, notice, self._session.connection)
        elif notice.is_watched:
            if len(self.watched) > MAX_IDLE_WATCHED + len(self._table.inodes):
                self.watched.intersection_update(self._table.inodes)
            self.watched.add(notice.ino)
        else:
            self.watched.discard(notice.ino)

    def _send(self, ino: int) -> None:
        def on_done(call: object) -> None:
            # If it was sent again after a break, it may have undone what `reclaim` told the server.
            if session.connection is not connection and request.open_for != self.reported.get(ino, 0):
                self._send(ino)

        session, connection = self._session, self._session.connection
        request = wire.SetOpenFor(ino, self.reported.get(ino, 0))
        session.submit(request, (), on_done)

    async def _answer(self, notice: wire.Notice, connection: object) -> None:
        inode = self._table.inodes.get(notice.ino)
        if not isinstance(notice, wire.NewSize):
            await self.finish_closes(notice.ino)
        elif inode and (file := inode.file):
            is_same = notice.content == (file.recipe.object, file.recipe.generation)
            if is_same and not inode.is_current:
                file.size = max(file.size, notice.size)
            if is_same or not file.read:  # with a token our recipe is the latest, so a truncation overtook it
                await self.kernel.raise_size(inode, notice.size)
        if self._session.connection is connection:
            self._session.notify(wire.Noticed(notice.id))

    def _open_for(self, inode: Inode) -> int:
        if not (inode.handles and self.kernel.keeps_sizes):
            return 0
        if inode.handles == self.write_only.get(inode.ino):
            return wire.WRITING
        return wire.WATCHING | wire.RUNNING * (inode.ino in self.running)
