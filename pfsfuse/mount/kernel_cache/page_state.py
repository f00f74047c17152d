"""What the daemon knows of one file's pages in the kernel. Ranges here count pages."""

from dataclasses import dataclass, field

from pfsfuse.client.cache.inode import File, Handle
from pfsfuse.protocol.ranges import Range, RangeSet
from pfsfuse.system.condition import Condition


@dataclass(slots=True, eq=False)
class PageIo:
    """A read, write or invalidation in progress. It waits for the earlier ones that conflict with it."""

    span: Range
    write: bool
    fills_pages: bool = False  # a read for the page cache
    maybe_locked: tuple[int, ...] = ()  # pages that the kernel holds locked unless they were cached
    deferred: tuple[int, bytes] | None = None  # offset and bytes of a write that was answered already


@dataclass(slots=True, eq=False)
class PageState:
    cached: RangeSet = field(default_factory=RangeSet)  # at most these
    ios: list[PageIo] = field(default_factory=list)  # in order of arrival
    arrivals: int = 0
    invalidations: int = 0
    truncations: int = 0
    changed: Condition = field(default_factory=Condition)
    file: File | None = None  # whose tokens the pages came under; if the inode has another, they are void
    is_purging: bool = False  # void pages are being dropped
    # For `mappings.py`:
    mappable: tuple[Handle, ...] = ()  # open for reading and writing
    threads: tuple[int, ...] = ()  # some of those that opened them, or faulted
    claimed_at: float = 0.0  # when a write token was fetched just to let pages in; 0 once it is lost
    idle_claims: int = 0  # such tokens lost since a mapping last changed a page
    shared_at: float = 0.0  # since when pages come in under read tokens; 0 if they do not
