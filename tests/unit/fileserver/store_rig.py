"""A store with a plain model beside it, and random work for both."""

import contextlib
import errno
import itertools
import random
from pathlib import Path

import pytest

from pfsfuse.config import Address, Config, ServerConfig
from pfsfuse.protocol.messages.data import Piece, checksum
from pfsfuse.protocol.recipe import ObjectRef, Truncation
from pfsfuse.servers.directory import IDENTITY
from pfsfuse.servers.fileserver.journal import data_log, recovery
from pfsfuse.servers.fileserver.journal.checkpoint import CheckpointPass, Flush
from pfsfuse.servers.fileserver.store import store
from pfsfuse.servers.fileserver.store.objects import object_path
from pfsfuse.servers.fileserver.store.store import BLOCKING
from pfsfuse.servers.fileserver.store.would_block import Unfinished

BLOCK = 4096
BLOCKS = 6
OBJECTS = (1, 2, 3)


def scale_down(monkeypatch):
    """So that small writes use the data log, its segments are reused, and deletions take turns."""
    monkeypatch.setattr(store, "MAX_INLINE_BYTES", 700)
    monkeypatch.setattr(store, "MAX_ROWS_DELETED", 2)
    monkeypatch.setattr(data_log, "SEGMENT_BYTES", 26 * BLOCK)


def config_for(directory: Path, **settings) -> tuple[Config, ServerConfig]:
    server = ServerConfig(settings.pop("name", "a"), Address("127.0.0.1", 1), directory)
    return Config(directory, settings.pop("cluster", "c"), b"", (), (server,), **settings), server


def piece(block, data, version, offset=None):
    """A whole piece unless it has an offset."""
    return Piece(block, offset or 0, len(data), checksum(data), (1, version), offset is None), data


def refusal(call, *arguments):
    with pytest.raises(OSError) as caught:
        call(*arguments)
    return errno.errorcode[caught.value.errno]


class Rig:
    def __init__(self, directory: Path, capacity=None, boot="first") -> None:
        self.directory, self.capacity = directory, capacity
        if not recovery.is_formatted(directory):
            directory.mkdir(exist_ok=True)
            (directory / IDENTITY).touch()
            recovery.format_store(directory, rebuilding=False)
        self.store = recovery.open_store(directory, BLOCK, capacity, boot)

    def restart(self, boot="first", clean=False):
        recovery.close_store(self.store) if clean else self.store.close()
        self.store = recovery.open_store(self.directory, BLOCK, self.capacity, boot)

    def write(self, ref, *pieces):
        bulk = memoryview(b"".join(data for _, data in pieces))
        written = self.store.write(ref, [one for one, _ in pieces], bulk, BLOCKING)
        return written.run, written.sequence

    def delete(self, *objects):
        """Returns the number of turns that it took."""
        for turns in itertools.count(1):
            with contextlib.suppress(Unfinished):
                self.store.delete(objects)
                return turns

    def sync(self, *objects):
        flush = Flush(self.store, objects)
        flush.run()
        flush.finish()
        self.store.commit_intake()
        self.store.index.flush(self.store.index.commits)

    def contents(self, object_id):
        """For each block, its version's counter and its bytes, which are None if they are damaged."""
        summary = self.store.index.look_up(object_id)
        ref = ObjectRef(object_id, summary.generation if summary else 0)
        blocks = self.store.describe(ref, 0, 4096)
        data, found = bytes(self.store.read(object_id, blocks, BLOCKING)), {}
        for info in blocks:
            part, data = data[: info.length], data[info.length :]
            found[info.block] = info.version[1], part if checksum(part) == info.checksum else None
        return found

    def native(self, object_id):
        return Path(object_path(self.directory, object_id))

    def damage(self, object_id, position):
        with self.native(object_id).open("r+b") as file:
            file.seek(position)
            byte = file.read(1)[0]
            file.seek(position)
            file.write(bytes([byte ^ 1]))


class Workload:
    """Each step changes the store and the model alike. A checkpoint's steps fall between any two others."""

    def __init__(self, rig: Rig, seed: int) -> None:
        self.rig, self.random = rig, random.Random(seed)
        self.model = {object_id: {} for object_id in OBJECTS}
        self.generations = dict.fromkeys(OBJECTS, 0)
        self.version = 0
        self.pass_steps = []

    def step(self):
        """Returns the object, and what the action returned."""
        actions = {self.write: 10, self.cut: 2, self.delete: 3, self.sync: 2, self.checkpoint_now: 5}
        (action,) = self.random.choices(list(actions), list(actions.values()))
        object_id = self.random.choice(OBJECTS)
        return action.__name__, object_id, action(object_id)

    def write(self, object_id):
        blocks, pieces, draw = self.model[object_id], [], self.random
        first = draw.choice((0, draw.randrange(BLOCKS), draw.randrange(BLOCKS)))
        if not blocks and draw.random() < 0.7:  # it is packed, unless the journal has something of the object
            self.version += 1
            blocks[0] = self.version, draw.randbytes(draw.randrange(1, BLOCK))
            pieces.append(piece(0, blocks[0][1], self.version))
        for number in range(0 if pieces else draw.choice((1, 1, 2, 4, 20))):
            block = (first + number) % BLOCKS if draw.random() < 0.6 else first
            self.version += 1
            if block in blocks and draw.random() < 0.6:
                offset = draw.randrange(BLOCK)
                data = draw.randbytes(draw.randint(1, min(BLOCK - offset, 900)))
                old = blocks[block][1].ljust(offset, b"\0")
                blocks[block] = self.version, old[:offset] + data + old[offset + len(data) :]
                pieces.append(piece(block, data, self.version, offset))
            else:
                data = draw.randbytes(draw.choice((0, BLOCK, BLOCK, draw.randrange(BLOCK))))
                blocks[block] = self.version, data
                pieces.append(piece(block, data, self.version))
        ref = ObjectRef(object_id, self.generations[object_id])
        for _ in range(draw.choice((1, 1, 2))):
            written = self.rig.write(ref, *pieces)
        return written

    def cut(self, object_id):
        size = self.random.choice(
            (0, self.random.randrange(BLOCKS) * BLOCK, self.random.randrange(BLOCKS * BLOCK))
        )
        generation = self.generations[object_id] = self.generations[object_id] + 2
        self.model[object_id] = {
            block: (version, data[: size - block * BLOCK])
            for block, (version, data) in self.model[object_id].items()
            if block * BLOCK < size
        }
        cuts = (
            Truncation(generation - 2, 0),
            Truncation(generation - 1, size),
            Truncation(generation, size + BLOCK),
        )
        self.rig.store.adopt(ObjectRef(object_id, generation, cuts), BLOCKING)
        return size

    def delete(self, object_id):
        self.model[object_id], self.generations[object_id] = {}, 0
        self.rig.delete(object_id)

    def sync(self, object_id):
        self.rig.sync(object_id)

    def checkpoint_now(self, _):
        if self.pass_steps:
            self.pass_steps.pop(0)()
        else:
            job = CheckpointPass(self.rig.store, self.random.random() < 0.3, self.random.random() < 0.3)
            self.pass_steps = [job.run, job.finish]
