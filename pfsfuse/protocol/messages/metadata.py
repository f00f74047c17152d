"""What the metadata server is asked, what it answers, and what it pushes to clients."""

from enum import IntEnum
from typing import Annotated

from msgspec import Meta

from pfsfuse.protocol.attributes import MAX_FILE_BYTES, Attributes
from pfsfuse.protocol.messages.base import Count, Done, Label, Message, Record, Request, Span, Time, Word
from pfsfuse.protocol.shares import Share

# Tokens on an inode as a whole, as bits. Tokens on its blocks are ranges.
ATTRIBUTES = 1  # its attributes; for a directory also its listing and the names that it lacks
NAMES = 2  # the names that lead to it
EXCLUSIVE = 4  # nobody else has either, so the holder may change the inode alone: see `delegation`

RENAME_NOREPLACE, RENAME_EXCHANGE, RENAME_WHITEOUT = 1, 2, 4
Size = Annotated[int, Meta(ge=0, le=MAX_FILE_BYTES)]
Name = Annotated[bytes, Meta(max_length=4096)]
Layout = tuple[Word, Word]  # stripe width and replicas; 0 stands for the cluster's default


# Sessions


class FileServer(Record):
    name: Label
    host: Label
    port: Word
    store: Count = 0  # the id of the store that the cluster knows by this name; 0 if none yet


class Session(Message):
    client: Count
    resumed: bool
    lease_s: float
    file_servers: list[FileServer]
    rolled_back: bool = False  # a power cut may have undone changes that the old session was told of


class Join(Request[Session]):
    """Open a session, or resume the one of `client`. A resumed session goes on with `Reclaim`."""

    client: Count
    name: Label


class LockKind(IntEnum):
    UNLOCK = 0
    SHARED = 1
    EXCLUSIVE = 2


class Lock(Record):
    ino: Count
    whole_file: bool  # flock, whose locks never conflict with those of fcntl
    owner: Annotated[int, Meta(ge=0)]
    pid: Word
    kind: LockKind
    span: Span  # bytes


class Held(Record):
    ino: Count
    serial: Count
    read: list[Span]
    write: list[Span]


class Reclaim(Request[Done]):
    """All that the client holds, in parts. The last part makes it replace what the server knew."""

    inodes: list[Held]
    locks: list[Lock]
    last: bool
    opens: list[tuple[Count, Word]] = []  # noqa: RUF012 (in the last part: ino, what it is open for)


class Renewed(Message):
    file_servers: list[FileServer]


class Renew(Request[Renewed]):
    oldest_call: Count  # no earlier call will be sent again
    counters: Annotated[dict[Label, Count], Meta(max_length=128)]


class Leave(Request[Done]):
    clean: bool  # every write was committed


# Replies about inodes


class Grant(Record):
    write: bool
    span: Span  # blocks
    number: Count
    extents: list[Span]  # the blocks within the span that the file's own objects hold
    shares: list[Share] = []  # noqa: RUF012 (those that it reads from layers)
    layers: list["Entry"] = []  # noqa: RUF012 (some of those, which saves asking for their recipes)


class Entry(Record):
    """An inode that the client holds from now on, until it sends `Forget` with this serial."""

    attributes: Attributes
    tokens: Word
    serial: Count
    grant: Grant | None = None


class DirEntry(Record):
    parent: Count
    name: bytes
    ino: Count  # 0: no such name
    cookie: Count = 0  # its place in the listing


class MetadataReply(Message):
    """The present state of all that a request concerned."""

    subject: Count  # the inode that was asked for or made; 0 if there is none
    entries: list[Entry]
    dir_entries: list[DirEntry]
    created: bool = False
    more: bool = False  # of a listing
    replayed: bool = False  # the change was made on an earlier connection, and its entries are unknown
    listed: tuple[Count, ...] = ()  # further directories, all of whose entries follow those asked for
    layouts: tuple[tuple[Count, Layout], ...] = ()  # of claimed directories: what a new file in each gets


# Names and attributes


class Lookup(Request[MetadataReply]):
    parent: Count
    name: Name


class GetAttributes(Request[MetadataReply]):
    ino: Count
    flush: bool = False  # have other writers send their dirty blocks to the file servers first


class List(Request[MetadataReply]):
    """A page of a directory. With `ahead`, also that many entries from below it and from `others`."""

    ino: Count
    after: Count
    ahead: Annotated[int, Meta(ge=0, le=4096)] = 0
    others: Annotated[tuple[Count, ...], Meta(max_length=256)] = ()
    is_guess: bool = False  # no program asked for it, so the page is empty if it would disturb anyone


class Create(Request[MetadataReply]):
    """With an empty name, makes a file that has none, as if it lay in `parent`."""

    parent: Count
    name: Name
    mode: Word
    uid: Word
    gid: Word
    exclusive: bool = True
    write: bool = False  # grant a write token too
    target: Name = b""
    device: Word = 0
    stripe_width: Word = 0
    replicas: Word = 0
    umask: Word = 0  # taken from `mode`, unless the parent has a default access control list
    is_staging: bool = False  # without a name, it counts in no quota until `Link` or `Publish`


class Link(Request[MetadataReply]):
    ino: Count
    parent: Count
    name: Name
    replace: bool = False
    unnamed: bool = False  # the inode may be one without a name, as from O_TMPFILE
    # With `replace`: the (inode, version) that the name must lead to, or else it fails with ESTALE.
    expected: tuple[Count, Count] | None = None


class Remove(Request[MetadataReply]):
    parent: Count
    name: Name
    directory: bool
    # The inode that the name must lead to, and its time of change, or else it fails with ESTALE.
    expected: tuple[Count, Time] | None = None


class Rename(Request[MetadataReply]):
    parent: Count
    name: Name
    new_parent: Count
    new_name: Name
    flags: Word = 0
    uid: Word = 0  # the owner of a whiteout
    gid: Word = 0


class SetAttributes(Request[MetadataReply]):
    ino: Count
    mode: Word | None = None
    uid: Word | None = None
    gid: Word | None = None
    accessed: Time | None = None
    modified: Time | None = None
    drop_privileges: bool = False  # clear the setuid and setgid bits as a write or chown does
    flags: Word | None = None
    is_access: bool = False  # `accessed` records a read, so the change time stays and no flag forbids it
    is_touch: bool = False  # both times are set to now, which an append-only inode allows


class SetLayout(Request[MetadataReply]):
    ino: Count
    stripe_width: Word | None = None
    replicas: Word | None = None


class Xattrs(Message):
    values: dict[bytes, bytes]


class GetXattrs(Request[Xattrs]):
    ino: Count


class SetXattr(Request[MetadataReply]):
    ino: Count
    name: Name
    value: Annotated[bytes, Meta(max_length=65536)] | None  # None removes it
    flags: Word = 0


class Forget(Message):
    inodes: list[tuple[Count, Count]]  # (ino, serial)


class Unlinked(Message):
    """The inodes lost their last names, and last only until their holders forget them."""

    inodes: list[Count]


# Content


class Acquire(Request[MetadataReply]):
    ino: Count
    write: bool
    need: Span
    want: Span


class Unconfirmed(Record):
    column: Word
    block: Count  # of the column's object
    version: tuple[Count, Count]


class Commit(Request[MetadataReply]):
    """Records writes. Only for a holder of a write token; never queued.

    The file servers have them, except for `unconfirmed`. Those are still on their way, so the commit is
    provisional: if the client is lost, the server looks for them, and undoes the commit without them.
    """

    ino: Count
    size: Size
    modified: Time  # 0 if unchanged
    filled: list[Span]
    punched: list[Span]
    missed: list[Span]  # blocks that some replica lacks
    failed: bool  # some write fell short of its quorum
    closed: Time = 0
    unconfirmed: tuple[Unconfirmed, ...] = ()


class Confirmed(Message):
    """The file's last commit is provisional no longer. A later commit or `Yielded` says so too."""

    ino: Count


class Resize(Request[MetadataReply]):
    """Only for the holder of the write token on the whole file; never queued."""

    ino: Count
    size: Size
    modified: Time


class Publish(Request[MetadataReply]):
    """Give `ino` the content of `staged`, a file without a name, in one step."""

    ino: Count
    staged: Count


class Closed(Request[Done]):
    times: list[tuple[Count, Time]]  # (ino, when)


class Persist(Request[Done]):
    """Put every change so far on the metadata server's disk."""

    missed: list[tuple[Count, Span]] = []  # noqa: RUF012 (ino, blocks that a replica turned out to lack)


class Space(Message):
    capacity_bytes: Count
    free_bytes: Count
    inodes: Count


class GetSpace(Request[Space]):
    replicas: Word = 0  # of the data that is to fit; 0 stands for the root directory's


# Revocation


class Take(Record):
    write: bool  # if not, a writer may keep a read token
    need: Span
    want: Span


class Revoke(Message):
    id: Count
    ino: Count
    tokens: Word
    take: Take | None


class Yielded(Message):
    id: Count
    span: Span  # what was given up for the `take`


class Query(Message):
    """Asks a writer for sizes and times, and takes nothing from it."""

    id: Count
    inodes: list[Count]
    flush: bool


class Stamp(Record):
    ino: Count
    size: Size
    modified: Time
    new_blocks: Size


class Answer(Message):
    id: Count
    stamps: list[Stamp]


class Finished(Message):
    """The client has closed and committed these files; its write tokens become read tokens."""

    inodes: list[Count]


# Locks


class Conflict(Message):
    lock: Lock | None


class SetLock(Request[Done]):
    lock: Lock
    wait: bool
    detect_deadlock: bool = True  # Linux does so only for locks that belong to a process


class TestLock(Request[Conflict]):
    lock: Lock


class StopWaiting(Message):
    call: Count
