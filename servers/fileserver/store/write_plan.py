"""From a write's pieces to new block rows, placements and patches. It changes nothing and does no I/O."""

import errno
from collections.abc import Callable, Sequence

from pfsfuse.errors import fail
from pfsfuse.protocol.messages.data import TRANSFER_BYTES, BlockInfo, Piece, Version, checksum
from pfsfuse.servers.fileserver.journal.journal import ZEROS, Backlog, Span

MAX_PATCHES = 16  # on one block; the next replaces them all, so that reads stay cheap

Located = tuple[Piece, int, memoryview]  # a piece, where its bytes start in the bulk, and those bytes


def check_pieces(
    pieces: Sequence[Piece], bulk: memoryview, block_bytes: int, max_blocks: int
) -> dict[int, list[Located]]:
    """The pieces by block, once they are known to be sensible and to have arrived intact."""
    if len(bulk) > TRANSFER_BYTES or sum([piece.length for piece in pieces]) != len(bulk):
        raise fail(errno.EINVAL, f"the pieces must add up to the bulk, of {TRANSFER_BYTES} bytes at most")
    by_block: dict[int, list[Located]] = {}
    start = 0
    for piece in pieces:
        block, end = piece.block, start + piece.length
        if piece.offset + piece.length > block_bytes or (piece.whole and piece.offset):
            raise fail(errno.EINVAL, f"a piece does not fit block {block}")
        if block >= max_blocks:
            raise fail(errno.EFBIG)
        data = bulk[start:end]
        if checksum(data) != piece.checksum:
            raise fail(errno.EBADMSG, f"a piece of block {block} was damaged on its way")
        if block in by_block:
            by_block[block].append((piece, start, data))
        else:
            by_block[block] = [(piece, start, data)]
        start = end
    return by_block


class WritePlan:
    """What one write does to one object.

    `load` gives a stored block's bytes, or None if they are damaged; the plan may change them.
    With `packs`, block 0 is kept in the index, so it gets new bytes whole and never a patch.
    """

    def __init__(
        self,
        object_id: int,
        block_bytes: int,
        backlog: Backlog | None,
        load: Callable[[BlockInfo], memoryview | None],
        packs: bool,
    ) -> None:
        self.packed: bytes | None = None  # the new bytes of a packed block 0
        self._packs = packs
        self.rows: dict[int, BlockInfo] = {}
        self.growth_bytes = 0
        self.placements: list[list[int]] = []  # position in the object, start in the bulk, length
        self.spans: list[Span] = []
        self.parts: list[memoryview] = []  # end to end, the payload of the spans
        self.before: list[tuple[int, BlockInfo | None]] = []
        self._object, self._block_bytes, self._load = object_id, block_bytes, load
        self._patches = backlog.patches if backlog else {}
        # Until a cut is applied, a power cut may bring back the rows that it removed.
        self._may_place = not (backlog and backlog.cuts)
        self._payload_bytes = self._merged_bytes = 0

    def add(self, block: int, stored: BlockInfo | None, pieces: list[Located]) -> None:
        if stored and (len(pieces) > 1 or pieces[0][0].version <= stored.version):
            pieces = self._unseen(stored, pieces)
            if not pieces:
                return
        piece, start, data = pieces[0]
        if self._packs and not block:
            row = self._pack(stored, pieces)
        elif piece.whole and len(pieces) == 1:
            row = BlockInfo(block, piece.length, piece.checksum, piece.version)
            if stored or not data or not self._may_place or block in self._patches:
                self._replace(block, data)
                self.before.append((block, stored))
            else:
                self._place(block * self._block_bytes, start, piece.length)
        else:
            row = self._combine(block, stored, pieces)
            self.before.append((block, stored))
        if pieces[-1][0].result not in (None, row.checksum):
            raise fail(
                errno.ENODATA, f"block {block} of object {self._object} is not the one that was patched"
            )
        self.rows[block] = row
        self.growth_bytes += row.length - stored.length if stored else row.length

    def _unseen(self, stored: BlockInfo, pieces: list[Located]) -> list[Located]:
        repairs = any(piece.whole and piece.version == stored.version for piece, _, _ in pieces)
        if repairs and self._load(stored) is None:
            return [one for one in pieces if one[0].version >= stored.version]
        return [one for one in pieces if one[0].version > stored.version]

    def _place(self, position: int, start: int, length: int) -> None:
        if self.placements:
            last = self.placements[-1]
            if last[0] + last[2] == position and last[1] + last[2] == start:
                last[2] += length
                return
        self.placements.append([position, start, length])

    def _pack(self, stored: BlockInfo | None, pieces: list[Located]) -> BlockInfo:
        version, base, pieces = self._base(0, stored, pieces)
        image = bytearray(base)
        for piece, _, data in pieces:
            if data:
                image += bytes(max(piece.offset - len(image), 0))
                image[piece.offset : piece.offset + piece.length] = data
        self.packed = bytes(image)
        return BlockInfo(0, len(image), checksum(image), version)

    def _base(
        self, block: int, stored: BlockInfo | None, pieces: list[Located]
    ) -> tuple[Version, memoryview, list[Located]]:
        """The block's new version, the bytes to start from, and the pieces to lay over them."""
        version, last_whole = (0, 0), None
        for number, (piece, _, _) in enumerate(pieces):
            if piece.version > version:
                version = piece.version
            if piece.whole:
                last_whole = number
        if last_whole is not None:
            return version, memoryview(b""), pieces[last_whole:]
        if stored and (old := self._load(stored)) is not None:
            return version, old, pieces
        state = "damaged" if stored else "missing"
        code = errno.EIO if pieces[-1][0].result is None else errno.ENODATA
        raise fail(code, f"cannot patch block {block} of object {self._object}: it is {state}")

    def _combine(self, block: int, stored: BlockInfo | None, pieces: list[Located]) -> BlockInfo:
        version, image, pieces = self._base(block, stored, pieces)
        too_many = len(self._patches.get(block, ())) + len(pieces) > MAX_PATCHES
        merge = too_many and self._merged_bytes + self._block_bytes <= TRANSFER_BYTES
        position, length = block * self._block_bytes, len(image)
        for piece, _, data in pieces:
            if not data:
                continue
            offset, end = piece.offset, piece.offset + piece.length
            if end > length:
                if len(image) < end:
                    image, short = memoryview(bytearray(self._block_bytes)), image
                    image[:length] = short
                if offset > length and not merge:  # the native bytes there may be anything
                    self.spans.append((position + length, offset - length, ZEROS))
                length = end
            image[offset:end] = data
            if not merge:
                self._patch(position + offset, data)
        image = image[:length]
        if merge or not length:
            self._merged_bytes += length
            self._replace(block, image)
        return BlockInfo(block, length, checksum(image), version)

    def _replace(self, block: int, data: memoryview) -> None:
        if data:
            self._patch(block * self._block_bytes, data)
        else:
            self.spans.append((block * self._block_bytes, self._block_bytes, ZEROS))

    def _patch(self, position: int, data: memoryview) -> None:
        length = len(data)
        self.spans.append((position, length, self._payload_bytes))
        self.parts.append(data)
        self._payload_bytes += length
