"""What a file server is asked and what it answers. Block numbers here count blocks of an object."""

from enum import IntEnum
from typing import Annotated

from msgspec import Meta
from xxhash import xxh3_64_intdigest

from pfsfuse.protocol.messages import stores
from pfsfuse.protocol.messages.base import (
    Count,
    Done,
    Failure,
    Label,
    Message,
    Record,
    Request,
    Word,
    messages_in,
)
from pfsfuse.protocol.recipe import ObjectRef

TRANSFER_BYTES = 1 << 20  # the most file data in one request or reply
MAX_DESCRIBED = 4096  # the most blocks or objects that one request asks about
MAX_FIRST_BLOCKS = 64

checksum = xxh3_64_intdigest
Checksum = Annotated[int, Meta(ge=0)]
# (grant number, the writer's counter). Tokens are exclusive, so later writes compare greater.
Version = tuple[Count, Count]


class BlockInfo(Record):
    """A stored block. Its bytes from `length` on are zeros; the checksum covers those before."""

    block: Count
    length: Word
    checksum: Checksum
    version: Version


class Piece(Record):
    """Bytes for one block. A whole piece replaces the block; any other patches the stored one."""

    block: Count
    offset: Word
    length: Word
    checksum: Checksum
    version: Version
    whole: bool
    # The checksum that the patched block must have. If it would not, or the block is missing or damaged,
    # the write fails with ENODATA and the writer sends the block whole.
    result: Checksum | None = None


class Written(Message):
    """Names a write, so that a later `Sync` can tell whether it survived a restart."""

    run: Count
    sequence: Count


class Write(Request[Written]):
    """The pieces' bytes follow as bulk, end to end.

    A piece is skipped if its block had that version or a later one before this request, so sending a
    write again is harmless. A whole piece of the stored version replaces a damaged block.
    """

    ref: ObjectRef
    pieces: Annotated[list[Piece], Meta(max_length=MAX_DESCRIBED)]


class Blocks(Message):
    blocks: list[BlockInfo]  # in order; a block that the server lacks is left out
    rebuilding: bool  # the server lost data, so its answer does not count towards a quorum
    damaged: list[Count] = []  # noqa: RUF012 (msgspec copies defaults)


class ReadMode(IntEnum):
    DATA = 0  # the blocks' bytes follow the reply as bulk, end to end; the reader verifies them
    DESCRIBE = 1
    VERIFY = 2  # the server checks the checksums and lists the damaged blocks


class Read(Request[Blocks]):
    ref: ObjectRef
    first: Count
    count: Annotated[int, Meta(ge=1, le=MAX_DESCRIBED)]
    mode: ReadMode = ReadMode.DATA
    # The server may send the bytes straight from its page cache. A block that changes before they have
    # arrived then fails its checksum, so the reader asks again without this before it reports damage.
    direct: bool = False


class Inspected(Message):
    answers: list[Blocks | Failure]  # one for each read, as if it had been sent alone


class Inspect(Request[Inspected]):
    """Many reads of mode DESCRIBE or VERIFY in one request, of `MAX_DESCRIBED` blocks between them."""

    reads: Annotated[list[Read], Meta(max_length=MAX_DESCRIBED)]


class Part(Message):
    """The bytes follow as bulk. They end early where the block does, as the rest is zeros."""

    version: Version | None  # None if the block is missing or damaged; a `Read` tells which
    checksum: Checksum  # of the bulk
    rebuilding: bool


class ReadPart(Request[Part]):
    """Some bytes of one block. The server verifies the whole block, and the reader what was sent."""

    ref: ObjectRef
    block: Count
    offset: Word
    length: Word


class FirstBlocks(Message):
    blocks: list[BlockInfo | None]  # one for each object; the bytes follow as bulk, end to end


class ReadFirstBlocks(Request[FirstBlocks]):
    """Block 0 of several objects, for the price of one request. It never waits, and never fails for one.

    It leaves out a block that is not in memory or does not fit the reply, and whatever else needs a `Read`.
    """

    refs: Annotated[list[ObjectRef], Meta(max_length=MAX_FIRST_BLOCKS)]


class Truncate(Request[Done]):
    """Take up the reference's generation and cuts now, and durably. Every request does so on its way."""

    ref: ObjectRef


class Delete(Request[Done]):
    objects: Annotated[list[Count], Meta(max_length=MAX_DESCRIBED)]


class Sync(Request[Done]):
    """Put the objects on disk. Fails with EIO if a restart lost any write up to one of `writes`."""

    objects: Annotated[list[Count], Meta(max_length=MAX_DESCRIBED)]
    writes: Annotated[list[tuple[Count, Count]], Meta(max_length=MAX_DESCRIBED)]  # (run, sequence)
    everything: bool = False  # every object, for a snapshot or clone


class Pull(Request[Done]):
    """Read these blocks from another server, verify them, and store those that are newer or damaged here."""

    ref: ObjectRef
    first: Count
    count: Annotated[int, Meta(ge=1, le=MAX_DESCRIBED)]
    source: Label
    host: Label
    port: Annotated[int, Meta(ge=1, le=65535)]


class Objects(Message):
    objects: list[Count]


class ListObjects(Request[Objects]):
    """The ids above `after`, in order, `MAX_DESCRIBED` at most."""

    after: Count


class Health(Message):
    capacity_bytes: Count
    free_bytes: Count
    used_bytes: Count
    rebuilding: Count  # 0, or a number that names the loss which the server has yet to recover from
    read_bytes: Count
    written_bytes: Count
    requests: Count
    failure: str = ""  # why writes fail, other than for room: a failed fsync, a damaged index
    full: bool = False  # it refuses new data for lack of room, on its disk or within its `capacity`


class Describe(Request[Health]):
    pass


class Rebuilt(Request[Done]):
    """The server has caught up after the loss that `Health.rebuilding` named."""

    loss: Count


DATA_MESSAGES = messages_in(globals() | vars(stores))
