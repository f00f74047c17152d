"""The kernel's caches of names and attributes: what it may keep, and how that is taken back."""

import contextlib
import itertools
from collections import deque
from collections.abc import Callable, Iterable
from functools import partial
from time import monotonic

import trio

from pfsfuse.client.cache.inode import Inode
from pfsfuse.client.cache.invalidation_hooks import InvalidationHooks
from pfsfuse.client.core import Core
from pfsfuse.mount.fuse import device
from pfsfuse.mount.fuse.receipts import receipts
from pfsfuse.mount.fuse.structs import (
    NO_ATTRIBUTES,
    NO_ENTRY,
    attributes_reply,
    entry_header,
    pack_attributes,
)
from pfsfuse.mount.kernel_cache.invalidation_threads import Invalidation, InvalidationThreads
from pfsfuse.mount.kernel_cache.moved_directories import follow_move
from pfsfuse.mount.kernel_cache.nodes import Dentry, Miss, Node, Nodes
from pfsfuse.mount.kernel_cache.page_cache import PAGE, PageCache
from pfsfuse.protocol.messages.metadata import ATTRIBUTES, NAMES
from pfsfuse.protocol.ranges import INFINITY, Range
from pfsfuse.system.condition import Condition

NAME_TIMEOUT_S = 0.9
SHORT_NAME_TIMEOUT_S = 0.1  # where a revocation is likely to have to wait for it
RECENT_S = 2.0  # how long a directory counts as being changed here, or as shared
# The kernel starts a timeout when the calling thread wakes up, and rounds it up to a clock tick.
TIMEOUT_SLACK_S = 0.05
SURELY_TIMED_OUT_S = 1.0
LOCK_PATIENCE_S = 0.01
GATHER_UNWANTED_S = 0.02
MAX_ABSENT, MAX_ABSENT_IN_ONE_DIRECTORY = 65_536, 1024
INSTANTIATION_TRIES, INSTANTIATION_PAUSE_S = 1000, 0.001


class KernelCache(InvalidationHooks):
    """Chooses the timeouts in replies, and makes the kernel ask again when a token is revoked.

    The kernel may keep what a token covers, and never for longer than the lease is sure to last. So a daemon
    that is frozen, and can invalidate nothing, still leaves nothing stale behind.

    A name whose token goes is only expired, never deleted: the kernel would detach what is mounted on it, and
    show programs that run from it as deleted. Expiring takes the directory's lock in the kernel, and its
    holder may be a create or unlink that waits for this very revocation. The revocation then waits for the
    name's timeout instead, which is why that is under a second. From then on the directory's names get no
    timeout, for as long as this mount and another both change it. Kernels before 6.2 keep no names.
    """

    def __init__(self, core: Core, nodes: Nodes, pages: PageCache, threads: InvalidationThreads) -> None:
        self._core, self._nodes, self._pages, self._threads = core, nodes, pages, threads
        self._session, self._names = core.session, core.names
        self._caches_names = core.config.kernel_names
        self._absent: deque[tuple[Miss, Node, bytes]] = deque()  # in the order of the replies
        self._unwanted: set[int] = set()
        self._shrinking: Invalidation | None = None

    def attributes(self, node: Node) -> bytes:
        """The reply to a GETATTR or SETATTR."""
        inode = node.inode
        may_keep = inode.is_current and not node.has_unguarded_acl
        node.has_unguarded_acl = False  # the kernel drops its copy before it asks again
        return attributes_reply(inode.view(), self._session.remaining_s() if may_keep else 0)

    def entry(self, parent: Node, name: bytes, node: Node) -> bytes:
        """The reply to a LOOKUP, or to a request that made the name."""
        inode, lease_s, name_s = node.inode, self._session.remaining_s(), 0.0
        if self._names.is_known_as(parent.inode, name, inode):
            now = monotonic()
            name_s = min(lease_s, self._name_timeout_s(parent, now))
            if name_s and now + name_s > node.names_until:
                node.names_until = now + name_s
        may_keep = inode.is_current and not node.has_unguarded_acl
        node_id = device.node_id_of(inode.ino) if inode.directory else inode.ino
        return entry_header(node_id, name_s, lease_s if may_keep else 0) + pack_attributes(inode.view())

    def absent(self, parent: Node, name: bytes) -> bytes:
        """The reply to a LOOKUP of a name that does not exist.

        Most such names are about to be created, with the directory locked, and a revocation would then have
        to wait for their timeout. So the first miss gets none, and the second a short one.
        """
        now, replies = monotonic(), self._absent
        while replies and replies[0][0].until + SURELY_TIMED_OUT_S < now:
            miss, directory, old_name = replies.popleft()
            if directory.absent and directory.absent.get(old_name) is miss:
                del directory.absent[old_name]
        absent = parent.absent = parent.absent or {}
        earlier = absent.get(name)
        self._nodes.bind(parent, name, None)
        if not earlier and (len(replies) >= MAX_ABSENT or len(absent) >= MAX_ABSENT_IN_ONE_DIRECTORY):
            return NO_ENTRY
        name_s = 0.0
        if earlier and len(replies) < MAX_ABSENT and self._names.is_known_absent(parent.inode, name):
            name_s = min(self._session.remaining_s(), self._name_timeout_s(parent, now))
            name_s = name_s if earlier.is_cached else min(name_s, SHORT_NAME_TIMEOUT_S)
        if earlier and not name_s:
            absent[name] = earlier
            return NO_ENTRY
        miss = absent[name] = Miss(now + name_s, bool(name_s))
        replies.append((miss, parent, name))
        return entry_header(0, name_s, 0) + NO_ATTRIBUTES if name_s else NO_ENTRY

    def drop_old_place(self, parent: Node, directory: Inode) -> None:
        """Before a LOOKUP is answered with a directory that the kernel may know under another parent.

        The kernel would have to move it, and fails the call with ESTALE if a rename holds the locks for that.
        A directory has no pages, so pruning it waits for nothing.
        """
        node = self._nodes.by_ino.get(directory.ino)
        if node and device.can_prune() and not any(ino == parent.inode.ino for ino, _ in node.dentries):
            device.prune([directory.ino])

    async def drop_tokens(self, revoked: list[tuple[Inode, int]]) -> None:
        by_ino, now = self._nodes.by_ino, monotonic()
        known = {inode.ino: by_ino[inode.ino] for inode, _ in revoked if inode.ino in by_ino}
        if not known:
            return
        changed = [
            known[inode.ino] for inode, tokens in revoked if tokens & ATTRIBUTES and inode.ino in known
        ]
        named = [known[inode.ino] for inode, tokens in revoked if tokens & NAMES and inode.ino in known]
        for node in changed:
            if node.inode.handles:  # whoever writes from now on must tell this kernel the size
                self._core.tokens.opens.report(node.inode)
            if now < node.shared_until and now < node.changed_at + RECENT_S:
                node.shared_until = now + RECENT_S
        await receipts.wait(known)
        await self._drop_attributes(changed)
        await self._expire_names(named, changed)

    async def drop_bytes(self, inode: Inode, span: Range) -> None:
        if (node := self._nodes.by_ino.get(inode.ino)) and node.pages:
            await self._pages.invalidate_pages(node, (span[0] // PAGE, min(-(-span[1] // PAGE), INFINITY)))

    async def moved(self, ino: int, parent: int, name: bytes) -> None:
        node = self._nodes.by_ino.get(ino)
        if node and ino != device.state.top and (parent, name) not in node.dentries:
            await follow_move(self._core, ino, parent, name)

    def drop_all_names_and_attributes(self) -> None:
        nodes = list(self._nodes.by_ino.values())
        for node in nodes:
            with contextlib.suppress(OSError):
                device.invalidate_attributes(node.inode.ino)
        self._core.nursery.start_soon(self.drop_tokens, [(node.inode, ATTRIBUTES | NAMES) for node in nodes])

    async def wait_until_names_dropped(self) -> None:
        await self.drop_tokens([(node.inode, ATTRIBUTES | NAMES) for node in self._nodes.by_ino.values()])

    def drop_all_bytes(self) -> None:
        cached = [node for node in self._nodes.by_ino.values() if node.pages and node.pages.cached]
        self._core.nursery.start_soon(self._pages.invalidate_all, cached)

    def forget(self, inodes: list[Inode]) -> None:
        is_gathering = bool(self._unwanted)
        self._unwanted.update(inode.ino for inode in inodes if inode.ino in self._nodes.by_ino)
        if self._unwanted and not is_gathering:
            self._core.nursery.start_soon(self._evict_unwanted)

    def shrink(self, count: int) -> None:
        if self._shrinking and not self._shrinking.done:
            return
        by_ino = self._nodes.by_ino
        oldest = dict(itertools.islice(by_ino.items(), count))
        for ino in oldest:
            by_ino[ino] = by_ino.pop(ino)
        self._shrinking = self._evict(oldest)

    async def _evict_unwanted(self) -> None:
        """In batches, since each takes a thread, and another mount may be removing a whole tree."""
        await trio.sleep(GATHER_UNWANTED_S)
        by_ino, unwanted, self._unwanted = self._nodes.by_ino, self._unwanted, set()
        self._evict({ino: by_ino[ino] for ino in unwanted if ino in by_ino})

    def _evict(self, nodes: dict[int, Node]) -> Invalidation | None:
        """Ask the kernel to forget these node ids. Their names stay on record until it does.

        Pruning spares whatever is in use. A kernel that lacks it can only be told that a name is deleted, so
        there directories and open files are left alone, unless they really are deleted.
        """
        calls: list[Callable[[], None]] = []
        for node in nodes.values():
            inode = node.inode
            if not (inode.attributes.nlink and (device.can_prune() or inode.directory or inode.handles)):
                calls += [partial(self._delete_name, node, dentry) for dentry in node.dentries]
        if nodes and device.can_prune():
            # First too: deleting a name waits for its directory's lock, and a create that holds
            # that lock may be waiting for this file's room in a quota.
            prune = partial(device.prune, list(nodes))
            calls = [prune, *calls, prune] if calls else [prune]
        return self._threads.start(calls, Condition()) if calls else None

    @staticmethod
    def _delete_name(node: Node, dentry: Dentry) -> None:
        if dentry in node.dentries:  # by now it may lead to another inode
            device.delete_name(*dentry)

    def _name_timeout_s(self, parent: Node, now: float) -> float:
        if now < parent.shared_until or not (self._caches_names and device.can_expire_names()):
            return 0
        if now < parent.changed_at + RECENT_S:
            return SHORT_NAME_TIMEOUT_S
        return NAME_TIMEOUT_S

    async def _drop_attributes(self, nodes: list[Node]) -> None:
        """If the kernel does not know an inode, it is either about to forget it or yet to read our reply."""
        for _ in range(INSTANTIATION_TRIES):
            unknown = []
            for node in nodes:
                try:
                    device.invalidate_attributes(node.inode.ino)
                except FileNotFoundError:
                    unknown.append(node)
                except OSError:
                    return  # unmounted meanwhile
            if not unknown:
                return
            await trio.sleep(INSTANTIATION_PAUSE_S)
            nodes = [node for node in unknown if self._nodes.by_ino.get(node.inode.ino) is node]

    async def _expire_names(self, nodes: list[Node], directories: list[Node]) -> None:
        """The names that lead to `nodes`, and those that the kernel believes missing from `directories`."""
        since = monotonic() - SURELY_TIMED_OUT_S
        live = [(node, node.names_until) for node in nodes if node.names_until > since]
        absent = [(node, *item) for node in directories if node.absent for item in node.absent.items()]
        absent = [(node, name, miss) for node, name, miss in absent if miss.is_cached]
        wanted = {(node.inode.ino, name): miss.until for node, name, miss in absent if miss.until > since}
        expired: set[Dentry] = set()
        while True:  # a rename on this mount may carry a name elsewhere meanwhile, with its timeout
            wanted |= {name: until for node, until in live for name in node.dentries if name not in expired}
            if not wanted:
                break
            await self._expire(wanted, max(wanted.values()) + TIMEOUT_SLACK_S)
            expired.update(wanted)
            wanted = {}
        for node, until in live:
            if node.names_until == until:
                node.names_until = 0
        for node, name, miss in absent:
            if node.absent and node.absent.get(name) is miss:
                del node.absent[name]

    async def _expire(self, dentries: Iterable[Dentry], timed_out_at: float) -> None:
        finished = Condition()
        expiry = self._threads.start([partial(device.expire_name, *dentry) for dentry in dentries], finished)
        while not expiry.done:
            with trio.move_on_after(LOCK_PATIENCE_S):
                await finished.wait()
            if not expiry.done and expiry.is_blocked:
                now = monotonic()
                for parent in filter(None, map(self._nodes.by_ino.get, {ino for ino, _ in dentries})):
                    if now < parent.changed_at + RECENT_S:
                        parent.shared_until = now + RECENT_S
                if now > timed_out_at:
                    return
