"""The kernel's caches of names and attributes: what it may keep, and how that is taken back.

It may keep what a token covers, for as long as the lease is sure to last. So a daemon that is frozen,
and can invalidate nothing, still leaves nothing stale behind.
"""

import contextlib
import itertools
import logging
import stat
from functools import partial

import pyfuse3
import trio

from pfsfuse.client.cache.inode import Inode
from pfsfuse.client.cache.invalidation_hooks import InvalidationHooks
from pfsfuse.client.core import Core
from pfsfuse.mount.fuse import device
from pfsfuse.mount.kernel_cache.invalidation_threads import Invalidation, InvalidationThreads
from pfsfuse.mount.kernel_cache.nodes import Dentry, Node, Nodes
from pfsfuse.mount.kernel_cache.page_cache import PAGE, PageCache
from pfsfuse.protocol.messages.metadata import ATTRIBUTES, NAMES
from pfsfuse.protocol.ranges import INFINITY, Range
from pfsfuse.system.condition import Condition

log = logging.getLogger(__name__)
LOCK_PATIENCE_S = 0.01
CONTENDED_FOR_S = 2.0
MAX_ABSENT, MAX_ABSENT_IN_ONE_DIRECTORY = 65_536, 1024
INSTANTIATION_TRIES, INSTANTIATION_PAUSE_S = 1000, 0.001


class KernelCache(InvalidationHooks):
    def __init__(self, core: Core, nodes: Nodes, pages: PageCache, threads: InvalidationThreads) -> None:
        self._core, self._nodes, self._pages, self._threads = core, nodes, pages, threads
        self._session, self._names = core.session, core.names
        self._caches_names = False
        self._shedding: Invalidation | None = None

    def probe(self) -> None:
        """Names are cached only by a kernel that can drop them without a lock; see `_drop_dentries`."""
        try:
            device.invalidate_all_names()
            self._caches_names = self._core.config.kernel_names
        except OSError:
            log.info("this kernel is older than 6.16, so the daemon caches names in its place")

    def attributes(self, inode: Inode, *, keep: bool = True) -> pyfuse3.EntryAttributes:
        """`keep` must be off for replies that the kernel applies even after an invalidation overtook them."""
        known, reply = inode.view(), pyfuse3.EntryAttributes()
        reply.st_ino, reply.st_mode, reply.st_nlink = known.ino, known.mode, known.nlink
        reply.st_uid, reply.st_gid, reply.st_rdev, reply.st_size = (
            known.uid,
            known.gid,
            known.device,
            known.size,
        )
        reply.st_atime_ns, reply.st_mtime_ns, reply.st_ctime_ns = (
            known.accessed,
            known.modified,
            known.changed,
        )
        if recipe := known.recipe:
            reply.st_blksize = recipe.block_size
            reply.st_blocks = min(known.blocks * recipe.block_size, known.size + -known.size % PAGE) // 512
        elif stat.S_ISDIR(known.mode):
            reply.st_size, reply.st_blocks = PAGE, PAGE // 512
        reply.attr_timeout = self._session.remaining_s() if keep and inode.is_current else 0
        reply.entry_timeout = 0
        return reply

    def entry(self, parent: Node, name: bytes, inode: Inode, *, keep: bool = True) -> pyfuse3.EntryAttributes:
        reply = self.attributes(inode, keep=keep)
        if self._names.is_known_as(parent.inode, name, inode):
            reply.entry_timeout = self._name_timeout(parent)
        return reply

    def absent(self, parent: Node, name: bytes) -> pyfuse3.EntryAttributes:
        nodes, reply = self._nodes, pyfuse3.EntryAttributes()
        nodes.bind(parent, name, None)
        has_room = nodes.absent_count < MAX_ABSENT and len(parent.absent or ()) < MAX_ABSENT_IN_ONE_DIRECTORY
        reply.entry_timeout = 0
        if has_room and self._names.is_known_absent(parent.inode, name):
            reply.entry_timeout = self._name_timeout(parent)
            nodes.note_absent(parent, name)
        return reply

    async def drop_tokens(self, revoked: list[tuple[Inode, int]]) -> None:
        dentries: list[Dentry] = []
        for inode, tokens in revoked:
            if node := self._nodes.by_ino.get(inode.ino):
                dentries += self._nodes.take_dentries(node) if tokens & NAMES else []
                if tokens & ATTRIBUTES:
                    dentries += self._nodes.take_absent(node)
                    await self._drop_attributes(node)
        if dentries:
            await self._drop_dentries(dentries)

    async def drop_bytes(self, inode: Inode, span: Range) -> None:
        if (node := self._nodes.by_ino.get(inode.ino)) and node.pages:
            await self._pages.invalidate_pages(node, (span[0] // PAGE, min(-(-span[1] // PAGE), INFINITY)))

    def drop_all_names_and_attributes(self) -> None:
        with contextlib.suppress(OSError):
            device.invalidate_all_names()
        for ino, node in self._nodes.by_ino.items():
            self._nodes.take_absent(node)
            with contextlib.suppress(OSError):
                pyfuse3.invalidate_inode(ino, attr_only=True)

    def drop_all_bytes(self) -> None:
        cached = [node for node in self._nodes.by_ino.values() if node.pages and node.pages.cached]
        self._core.nursery.start_soon(self._pages.invalidate_all, cached)

    def forget(self, inodes: list[Inode]) -> None:
        """The names stay on record until the kernel forgets, since a revocation may overtake this."""
        nodes = filter(None, (self._nodes.by_ino.get(inode.ino) for inode in inodes))
        if dentries := [dentry for node in nodes for dentry in node.dentries]:
            self._invalidate(dentries, Condition())

    def shrink(self, count: int) -> None:
        """Directories stay: to a process whose working directory it is, one that is dropped looks deleted."""
        if self._shedding and not self._shedding.done:
            return
        by_ino = self._nodes.by_ino
        oldest = list(itertools.islice(by_ino.values(), count))
        for node in oldest:
            by_ino[node.inode.ino] = by_ino.pop(node.inode.ino)
        unused = (node for node in oldest if not (node.inode.directory or node.inode.handles))
        self._shedding = self._invalidate(
            [dentry for node in unused for dentry in node.dentries], Condition()
        )

    def _name_timeout(self, parent: Node) -> float:
        if not self._caches_names or (
            parent.contended_until and trio.current_time() < parent.contended_until
        ):
            return 0
        return self._session.remaining_s()

    async def _drop_attributes(self, node: Node) -> None:
        """If the kernel does not know the inode, it is either about to forget it or yet to read our reply."""
        for _ in range(INSTANTIATION_TRIES):
            try:
                return pyfuse3.invalidate_inode(node.inode.ino, attr_only=True)
            except FileNotFoundError:
                await trio.sleep(INSTANTIATION_PAUSE_S)
            except OSError:
                return None  # unmounted meanwhile
            if self._nodes.by_ino.get(node.inode.ino) is not node:
                break
        return None

    async def _drop_dentries(self, dentries: list[Dentry]) -> None:
        """Dropping a name takes its directory's lock, which a request that waits for us may hold.

        Then all names are dropped instead, which needs no lock, and that directory's stay uncached for
        a while.
        """
        finished = Condition()
        invalidation = self._invalidate(dentries, finished)
        while self._caches_names and not invalidation.done:
            with trio.move_on_after(LOCK_PATIENCE_S):
                await finished.wait()
            if not invalidation.done and invalidation.is_blocked:
                with contextlib.suppress(OSError):
                    device.invalidate_all_names()
                for parent in filter(None, (self._nodes.by_ino.get(ino) for ino, _ in dentries)):
                    parent.contended_until = trio.current_time() + CONTENDED_FOR_S
                return

    def _invalidate(self, dentries: list[Dentry], finished: Condition) -> Invalidation:
        return self._threads.start(
            [partial(pyfuse3.invalidate_entry, *dentry) for dentry in dentries], finished
        )
