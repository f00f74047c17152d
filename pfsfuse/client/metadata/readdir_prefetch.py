"""Notices that a program is walking a tree, and chooses the directories to list ahead of it. No I/O."""

from pfsfuse.client.cache.inode import Directory, Inode
from pfsfuse.protocol.messages import metadata as wire
from pfsfuse.protocol.ranges import INFINITY
from pfsfuse.system.files import lease_clock

WALK_PAUSE_S = 1.0
MISSES_BEFORE_LISTING = 2
MIN_AHEAD, MAX_AHEAD = 64, 1024  # entries
FIRST_CREDIT, MAX_CREDIT, CREDIT_PER_USE = 2048, 8192, 2
MISSES_AFTER_A_REFUSAL = 32
MAX_OTHERS = 128
MAX_VISITED = 16_384


class ReaddirPrefetch:
    """A walk is a series of directory listings with no long pause, whether programs asked for them or not.

    Programs such as `git status` walk by looking names up, so a directory in which lookups keep missing is
    listed too. From a walk's second listing on, each request also asks for the directories that come next,
    twice as many entries as the one before.

    Each entry that a program uses earns `credit`, and each that is fetched on a guess spends it. So what
    wrong guesses waste is bounded by the useful work, also when the tree is much larger than the cache.
    """

    def __init__(self, cached_inodes: int) -> None:
        self._max_ahead, self._max_listed = min(MAX_AHEAD, cached_inodes // 8), cached_inodes // 4
        self._visited: dict[Inode, list[Inode] | None] = {}  # with the subdirectories to come, last first
        self._visited_at = -WALK_PAUSE_S
        self._ahead = 0
        self.credit = FIRST_CREDIT

    def visit(self, directory: Inode) -> None:
        now = lease_clock()
        if now - self._visited_at > WALK_PAUSE_S or len(self._visited) > MAX_VISITED:
            self._visited.clear()
            self._ahead = 0
        self._visited_at = now
        self._visited.setdefault(directory)

    def is_worth_listing(self, parent: Inode) -> bool:
        """A lookup in this directory has missed the cache."""
        directory = parent.directory
        if not directory or directory.listed_to == INFINITY or directory.uncached is not None:
            return False
        directory.misses += 1
        if len(directory.children) > self._max_listed or self.credit <= 0:
            return False
        is_in_a_walk = (
            directory.misses > 0
            and self._ahead > MIN_AHEAD
            and lease_clock() - self._visited_at <= WALK_PAUSE_S
            and any(above in self._visited for above, _ in parent.names)
            and parent not in self._visited
        )
        return is_in_a_walk or directory.misses >= MISSES_BEFORE_LISTING

    def request(self, directory: Inode, after: int, *, is_guess: bool) -> wire.List:
        is_new = directory not in self._visited
        self.visit(directory)
        self.credit = min(self.credit, MAX_CREDIT)
        if after or not (is_new or self._ahead) or self.credit < MIN_AHEAD:
            return wire.List(directory.ino, after, is_guess=is_guess)
        ahead, self._ahead = (
            min(self._ahead, self.credit),
            min(max(2 * self._ahead, MIN_AHEAD), self._max_ahead),
        )
        return wire.List(directory.ino, 0, ahead, self._coming_after(directory) if ahead else (), is_guess)

    def fetched(self, request: wire.List, reply: wire.MetadataReply, directory: Directory) -> None:
        asked = 0 if request.is_guess else sum(entry.parent == request.ino for entry in reply.dir_entries)
        self.credit -= len(reply.dir_entries) - asked
        if reply.more and not reply.dir_entries:
            directory.misses = -MISSES_AFTER_A_REFUSAL

    def _coming_after(self, directory: Inode) -> tuple[int, ...]:
        """Its unlisted siblings, then its parent's and so on, up to where the walk began."""
        coming: list[int] = []
        while directory.names and (parent := directory.names[0][0]) in self._visited:
            rest = self._visited[parent]
            if rest is None:
                children = parent.directory.children.values() if parent.directory else ()
                rest = self._visited[parent] = [child for _, child in reversed(children) if child.directory]
            while rest and not _is_unlisted(rest[-1]):
                rest.pop()
            coming += [each.ino for each in reversed(rest[-MAX_OTHERS:]) if _is_unlisted(each)]
            if len(coming) >= MAX_OTHERS:
                break
            directory = parent
        return tuple(coming[:MAX_OTHERS])


def _is_unlisted(inode: Inode) -> bool:
    return bool(inode.names and inode.directory and not inode.directory.listed_to)
