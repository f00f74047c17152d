"""Power cuts: after every step and before every fsync, what was not synced is dropped or torn."""

import os
import random
import shutil
from pathlib import Path

import pytest

from pfsfuse.protocol.recipe import ObjectRef
from pfsfuse.servers.directory import IDENTITY
from pfsfuse.servers.fileserver.journal import data_log
from pfsfuse.servers.fileserver.journal.checkpoint import CheckpointPass
from pfsfuse.servers.fileserver.store import intake, objects
from tests.unit.fileserver.store_rig import BLOCK, BLOCKS, OBJECTS, Rig, Workload, piece, scale_down

SECTOR = 512


class Disk:
    """Knows what of a store has been synced, and makes up what a power cut could leave of the rest."""

    def __init__(self, rig: Rig, seed: int) -> None:
        self.rig, self.random = rig, random.Random(seed)
        self.log = rig.directory / "index.db-wal"
        self.data_log = rig.directory / data_log.FILE
        self.paths = [self.log, self.data_log, rig.directory / intake.FILE, *map(rig.native, OBJECTS)]
        self.pinned = []  # so that no inode number is used twice
        self.synced, self.names = {}, {}
        self.note_sync(self.log)
        self.note_sync(rig.directory)

    def note_sync(self, target: Path):
        for path in self.paths:
            if not path.exists():
                if target == path.parent:
                    self.names.pop(path, None)
            elif target in (path, path.parent):
                self.pinned.append(path.open("rb"))
                if target == path:
                    self.synced[path.stat().st_ino] = path.read_bytes()
                if target == path.parent or path == self.log:
                    self.names[path] = path.stat().st_ino

    def cut_power(self, copy: Path):
        shutil.rmtree(copy, ignore_errors=True)
        (copy / "objects" / "00").mkdir(parents=True)
        (copy / IDENTITY).touch()
        shutil.copy(self.rig.directory / "index.db", copy)
        for path in self.paths:
            current = path.stat().st_ino if path.exists() else None
            inode = self.random.choice((current, self.names.get(path)))
            if inode is not None:
                old = self.synced.get(inode, b"")
                left = self.tear(old, path.read_bytes()) if inode == current else old
                (copy / path.relative_to(self.rig.directory)).write_bytes(left)

    def tear(self, old, new):
        share = self.random.choice((0, 0.5, 0.97, 1, 1))
        size = len(new if self.random.random() < share else old)
        sectors = (
            (new if self.random.random() < share else old)[start : start + SECTOR].ljust(SECTOR, b"\0")
            for start in range(0, size, SECTOR)
        )
        return b"".join(sectors)[:size]


class Promises:
    """Every state that each block has had since its object was last synced."""

    def __init__(self, work: Workload) -> None:
        self.work = work
        self.states = {(one, block): [None] for one in OBJECTS for block in range(BLOCKS)}
        self.writes = []  # the object, the write's name, and how many states its blocks had had by then
        self.floors = dict.fromkeys(self.states, 0)
        # A cut may outlive the overwrites before it: the number of each state, and what a cut leaves of it.
        self.cut_states = {key: [] for key in self.states}

    def note(self, action, object_id, result):
        keys = [(object_id, block) for block in range(BLOCKS)]
        before = {key: len(self.states[key]) for key in keys}
        for key in keys:
            if (state := self.work.model[object_id].get(key[1])) != self.states[key][-1]:
                self.states[key].append(state)
        latest = {key: len(self.states[key]) - 1 for key in keys}
        if action == "cut":
            for key in keys:
                if (length := result - key[1] * BLOCK) > 0:
                    earlier = enumerate(self.states[key])
                    self.cut_states[key] += [(at, (one[0], one[1][:length])) for at, one in earlier if one]
        elif action == "sync":
            self.floors |= latest
        elif action == "write":
            self.writes.append((result, {key: at for key, at in latest.items() if at >= before[key]}))

    def check(self, survivor: Rig):
        floors = dict(self.floors)
        for written, latest in self.writes:
            try:
                survivor.store.check_survived([written])
            except OSError:
                continue
            floors |= {key: max(floors[key], at) for key, at in latest.items()}
        found = {one: survivor.contents(one) for one in OBJECTS}
        for (one, block), states in self.states.items():
            floor = floors[one, block]
            allowed = states[floor:] + [state for at, state in self.cut_states[one, block] if at >= floor]
            assert found[one].get(block) in allowed, (one, block)
        lengths = [len(data) for blocks in found.values() for _, data in blocks.values()]
        assert survivor.store.space.used_bytes == sum(lengths)
        assert survivor.store.rebuilding


@pytest.mark.parametrize("seed", range(int(os.environ.get("PFS_POWER_CUT_SEEDS", 6))))
def test_each_block_is_old_or_new_and_what_was_synced_is_kept(tmp_path, monkeypatch, seed):
    monkeypatch.setattr(objects, "FAN_OUT", 1)
    scale_down(monkeypatch)
    rig = Rig(tmp_path / "live")
    work, disk = Workload(rig, seed), Disk(rig, seed)
    promises = Promises(work)

    def cut_power():
        disk.cut_power(tmp_path / "copy")
        survivor = Rig(tmp_path / "copy", boot="second")
        try:
            promises.check(survivor)
            if disk.random.random() < 0.2:  # what the first start found out must last
                survivor.restart(boot="second")
                promises.check(survivor)
        finally:
            survivor.store.close()

    def sync(descriptor):
        path = Path(os.readlink(f"/proc/self/fd/{descriptor}"))
        if path.is_relative_to(rig.directory):
            cut_power()
            disk.note_sync(path)

    monkeypatch.setattr(os, "fdatasync", sync)
    monkeypatch.setattr(os, "fsync", sync)
    for _ in range(70):
        promises.note(*work.step())
        cut_power()
    rig.store.close()
    for file in disk.pinned:
        file.close()


def test_an_applied_overwrite_survives_while_its_entry_may_come_back(tmp_path, monkeypatch):
    """Its payload must be on disk before the native file changes, and stay until the entry has gone."""
    monkeypatch.setattr(objects, "FAN_OUT", 1)
    scale_down(monkeypatch)
    rig = Rig(tmp_path / "live")
    disk = Disk(rig, 0)
    for name in "fdatasync", "fsync":
        monkeypatch.setattr(os, name, lambda fd: disk.note_sync(Path(os.readlink(f"/proc/self/fd/{fd}"))))
    rig.write(ObjectRef(1, 0), piece(0, b"a" * BLOCK, 1))
    rig.write(ObjectRef(1, 0), piece(0, b"b" * BLOCK, 2))
    job = CheckpointPass(rig.store)
    job.run()
    job.finish()
    for version in 1, 2:
        rig.write(ObjectRef(2, 0), piece(0, b"c" * BLOCK, version))
    for _ in range(20):
        disk.cut_power(tmp_path / "copy")
        survivor = Rig(tmp_path / "copy", boot="second")
        assert survivor.contents(1) == {0: (2, b"b" * BLOCK)}
        survivor.store.close()
    rig.store.close()
    for file in disk.pinned:
        file.close()
