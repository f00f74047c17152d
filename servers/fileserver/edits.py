"""From a write's pieces to new block rows and journal entries. It changes nothing and does no I/O."""

import errno
from collections.abc import Callable, Sequence

from pfsfuse.errors import fail
from pfsfuse.protocol.data_messages import TRANSFER_BYTES, BlockInfo, Piece, checksum
from servers.fileserver.journal import Backlog, Entry, Kind

MOST_PATCHES = 16  # on one block; the next replaces them all, so that reads stay cheap

Located = tuple[Piece, int]  # a piece, and where its bytes start in the bulk


def check_pieces(
    pieces: Sequence[Piece], bulk: memoryview, block_bytes: int, most_blocks: int
) -> dict[int, list[Located]]:
    """The pieces by block, once they are known to be sensible and to have arrived intact."""
    if len(bulk) > TRANSFER_BYTES or sum([piece.length for piece in pieces]) != len(bulk):
        raise fail(errno.EINVAL, f"the pieces must add up to the bulk, of {TRANSFER_BYTES} bytes at most")
    by_block: dict[int, list[Located]] = {}
    start = 0
    for piece in pieces:
        if piece.offset + piece.length > block_bytes or (piece.whole and piece.offset):
            raise fail(errno.EINVAL, f"a piece does not fit block {piece.block}")
        if piece.block >= most_blocks:
            raise fail(errno.EFBIG)
        if checksum(bulk[start : start + piece.length]) != piece.checksum:
            raise fail(errno.EBADMSG, f"a piece of block {piece.block} was damaged on its way")
        by_block.setdefault(piece.block, []).append((piece, start))
        start += piece.length
    return by_block


class Edit:
    """What one write does to one object. `load` gives a stored block's bytes, or None if they are damaged."""

    def __init__(
        self,
        object_id: int,
        block_bytes: int,
        bulk: memoryview,
        sequence: int,
        backlog: Backlog | None,
        load: Callable[[BlockInfo], memoryview | None],
    ) -> None:
        self.rows: list[BlockInfo] = []
        self.growth_bytes = 0
        self.placements: list[list[int]] = []  # position in the object, start in the bulk, length
        self._entries: list[Entry] = []
        self._object, self._block_bytes, self._bulk = object_id, block_bytes, bulk
        self._sequence, self._load = sequence, load
        self._patches = backlog.patches if backlog else {}
        # Until a cut is settled, a power cut may bring back the rows that it removed.
        self._may_place = not (backlog and backlog.cuts)
        self._merged_bytes = 0

    def add(self, block: int, stored: BlockInfo | None, pieces: list[Located]) -> None:
        if stored:
            pieces = self._unseen(stored, pieces)
            if not pieces:
                return
        piece, start = pieces[0]
        if len(pieces) == 1 and piece.whole:
            row = BlockInfo(block, piece.length, piece.checksum, piece.version)
            if stored or not piece.length or not self._may_place or block in self._patches:
                self._replace(block, self._bulk[start : start + piece.length])
            else:
                self._place(block * self._block_bytes, start, piece.length)
        else:
            row = self._combine(block, stored, pieces)
        self.rows.append(row)
        self.growth_bytes += row.length - (stored.length if stored else 0)

    def finish(self) -> list[Entry]:
        for position, _, length in self.placements:
            self._note(Kind.PLACED, position, length)
        return self._entries

    def _unseen(self, stored: BlockInfo, pieces: list[Located]) -> list[Located]:
        repairs = any(piece.whole and piece.version == stored.version for piece, _ in pieces)
        if repairs and self._load(stored) is None:
            return [(piece, start) for piece, start in pieces if piece.version >= stored.version]
        return [(piece, start) for piece, start in pieces if piece.version > stored.version]

    def _place(self, position: int, start: int, length: int) -> None:
        if self.placements:
            last = self.placements[-1]
            if last[0] + last[2] == position and last[1] + last[2] == start:
                last[2] += length
                return
        self.placements.append([position, start, length])

    def _combine(self, block: int, stored: BlockInfo | None, pieces: list[Located]) -> BlockInfo:
        version = max(piece.version for piece, _ in pieces)
        wholes = [number for number, (piece, _) in enumerate(pieces) if piece.whole]
        if wholes:
            pieces, image = pieces[wholes[-1] :], bytearray()
        elif stored and (old := self._load(stored)) is not None:
            image = bytearray(old)
        else:
            state = "damaged" if stored else "missing"
            raise fail(errno.EIO, f"cannot patch block {block} of object {self._object}: it is {state}")
        crowded = len(self._patches.get(block, ())) + len(pieces) > MOST_PATCHES
        merge = crowded and self._merged_bytes < TRANSFER_BYTES
        position = block * self._block_bytes
        for piece, start in pieces:
            data = self._bulk[start : start + piece.length]
            if data and (gap := piece.offset - len(image)) > 0:  # the native bytes there may be anything
                if not merge:
                    self._note(Kind.ZEROS, position + len(image), gap)
                image += bytes(gap)
            image[piece.offset : piece.offset + piece.length] = data
            if data and not merge:
                self._note(Kind.PATCH, position + piece.offset, piece.length, bytes(data))
        if merge or not image:
            self._merged_bytes += len(image)
            self._replace(block, memoryview(image))
        elif not any(piece.length for piece, _ in pieces):  # a new version alone needs a sequence too
            self._note(Kind.PATCH, position, 1, bytes(image[:1]))
        return BlockInfo(block, len(image), checksum(image), version)

    def _replace(self, block: int, data: memoryview) -> None:
        if data:
            self._note(Kind.PATCH, block * self._block_bytes, len(data), bytes(data))
        else:
            self._note(Kind.ZEROS, block * self._block_bytes, self._block_bytes)

    def _note(self, kind: Kind, position: int, length: int, data: bytes = b"") -> None:
        self._sequence += 1
        self._entries.append(Entry(self._sequence, self._object, kind, position, length, data))
