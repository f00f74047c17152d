"""The log of changes on a real database, without a server: recording, reading and retention."""

import contextlib
import errno
import os
import random
import shutil
import stat
import time
from types import SimpleNamespace

import pytest
import trio

from pfsfuse.protocol.attributes import ROOT
from pfsfuse.protocol.messages import metadata as wire
from pfsfuse.protocol.messages.metadata import RENAME_EXCHANGE, RENAME_WHITEOUT, DirEntry
from pfsfuse.servers.metadata.db.engines.sqlite import SqliteDatabase
from pfsfuse.servers.metadata.db.store import Store
from pfsfuse.servers.metadata.namespace.directories import Directories
from pfsfuse.servers.metadata.watch import pages, recorder, retention, view
from pfsfuse.servers.metadata.watch.cursor import Cursor, parse
from pfsfuse.servers.metadata.watch.pages import PageReader
from pfsfuse.servers.metadata.watch.view import Viewer

DIRECTORY, FIFO = stat.S_IFDIR | 0o755, stat.S_IFIFO | 0o644
USER = 1000


class Rig:
    def __init__(self, database):
        self.config = SimpleNamespace(change_log_bytes=1 << 30, change_log_age_s=3600, database="elsewhere")
        self.store = Store(database)
        self.recorder = recorder.Recorder(self.config, self.store)
        self.log = self.recorder.log
        self._rules = Directories(self.store, SimpleNamespace(inherited=lambda inode: (0, 0)))

    def apply(self, request):
        change = self._rules.change(request)
        change.record(self.recorder, 0)
        return change.subject

    def commit(self, *requests):
        with self.store.transaction():
            return [self.apply(request) for request in requests][-1]

    def make(self, parent, name, mode=DIRECTORY):
        return self.commit(wire.Create(parent, name, mode, 0, 0))

    def now(self, ino=ROOT):
        return Cursor(self.log.head, self.log.head_stamp, 0, ino)

    def page(self, cursor, uid=0):
        viewer = Viewer(cursor.ino, uid, [], self.store.committed)
        return PageReader(self.log, self.log.head).page(cursor, viewer)

    def read(self, cursor, uid=0):
        events = []
        while (page := self.page(cursor, uid)).cursor != cursor:
            events, cursor = events + page.events, page.cursor
        return events

    def paths(self, top, uid=0):
        """Each name that the user can list below a directory, by a walk: (parent, name) -> path."""
        found = {}
        for entry in self.store.entries(top, 0, 1000):
            found[top, entry.name] = entry.name
            inode = self.store.get(entry.ino)
            if inode.is_directory and (not uid or inode.mode & 0o005 == 0o005):
                found |= {key: entry.name + b"/" + path for key, path in self.paths(entry.ino, uid).items()}
        return found


@pytest.fixture
def rig(tmp_path):
    with contextlib.closing(SqliteDatabase(tmp_path)) as database:
        yield Rig(database)


def brief(events):
    return [(event.event, event.path, event.old_path) for event in events]


def random_request(rng, rig, top):
    store, slots = rig.store, sorted(rig.paths(ROOT))
    inodes = [ino for slot in slots if (ino := store.entry(*slot).ino) != top]
    if not inodes:
        return wire.Create(top, b"a", DIRECTORY, 0, 0)
    directories = [ROOT, top, *(ino for ino in inodes if store.get(ino).is_directory)]
    old, new = rng.choice(slots), (rng.choice(directories), rng.choice([b"a", b"b", b"\xff"]))
    return rng.choice(
        [
            wire.Create(*new, rng.choice([DIRECTORY, FIFO]), 0, 0),
            wire.Link(rng.choice(inodes), *new, replace=rng.random() < 0.5),
            *[wire.Remove(*old, flag) for flag in (False, True) if store.entry(*old).ino != top],
            *[wire.Rename(*old, *new, flags) for flags in (0, RENAME_EXCHANGE, RENAME_WHITEOUT)],
            wire.SetAttributes(rng.choice(inodes), mode=rng.choice([0o755, 0o755, 0o711, 0o744])),
        ]
    )


def expected_events(rig, request, before, after):
    """From the paths that a walk found before and after the change."""
    match request:
        case wire.Create() | wire.Link():
            events = [("create", after.get((request.parent, request.name)), None)]
        case wire.Remove():
            events = [("delete", before.get((request.parent, request.name)), None)]
        case wire.SetAttributes():
            events = [
                ("attrib", after.get((e.parent, e.name)), None) for e in rig.store.names_of(request.ino)
            ]
        case wire.Rename():
            old = before.get((request.parent, request.name))
            new = after.get((request.new_parent, request.new_name))
            events = [("rename", new, old)] if old and new else [("delete", old, None), ("create", new, None)]
            events += [("create", old, None)] if request.flags else []
    return [event for event in events if event[1]]


@pytest.mark.parametrize("seed", range(int(os.environ.get("PFS_MODEL_SEEDS", 2))))
def test_events_have_the_paths_of_their_time_through_random_changes_and_rollbacks(rig, monkeypatch, seed):
    monkeypatch.setattr(recorder, "MAX_BATCH_CHANGES", 7)
    monkeypatch.setattr(recorder, "CACHED_NAMES", 12 if seed % 2 else 1000)
    monkeypatch.setattr(pages, "SCAN_BYTES", 500)
    monkeypatch.setattr(pages, "MAX_PAGE_PATH_BYTES", 20)
    monkeypatch.setattr(Viewer, "may_list_now", lambda self, ino: True)
    rng, top = random.Random(seed), rig.make(ROOT, b"top")
    expected = {(ROOT, 0): [], (top, 0): [], (ROOT, USER): [], (top, USER): []}
    start = rig.now()

    def change(made):
        request, before = random_request(rng, rig, top), {key: rig.paths(*key) for key in expected}
        if isinstance(request, wire.Rename | wire.Link):
            is_link = isinstance(request, wire.Link)
            source = request.ino if is_link else rig.store.entry(request.parent, request.name).ino
            target = (request.parent, request.name) if is_link else (request.new_parent, request.new_name)
            if rig.store.entry(*target).ino in (source, top):
                return
        with contextlib.suppress(OSError):  # the rule refuses before anything is stored
            rig.apply(request)
            for key in expected:
                made[key] += expected_events(rig, request, before[key], rig.paths(*key))

    for _ in range(120):
        made = {key: [] for key in expected}
        with contextlib.suppress(InterruptedError), rig.store.transaction():
            for _ in range(rng.choice([1, 3, 20])):
                change(made)
            if rng.random() < 0.2:
                raise InterruptedError
            for key in expected:
                expected[key] += made[key]
    for (ino, uid), wanted in expected.items():
        events = rig.read(start._replace(ino=ino), uid)
        assert brief(events) == wanted
        for index in rng.sample(range(len(events)), min(len(events), 5)):
            assert rig.read(parse(events[index].cursor), uid) == events[index + 1 :]
    assert len(expected[ROOT, 0]) > max(len(expected[ROOT, USER]), len(expected[top, 0]), 100)


def test_a_tree_without_a_name_is_silent_until_it_gets_one(rig):
    draft = rig.make(ROOT, b"draft")
    with rig.store.transaction():
        rig.store.put_entry(gone := DirEntry(ROOT, b"draft", 0))
        rig.recorder.entry_changed(0, gone)
    start = rig.now()
    rig.make(draft, b"unseen", FIFO)
    with rig.store.transaction():
        rig.store.rebind(DirEntry(ROOT, b"clone", 0), draft)
        rig.recorder.entry_changed(0, DirEntry(ROOT, b"clone", draft))
    rig.make(draft, b"seen", FIFO)
    assert [(e.path, e.is_directory) for e in rig.read(start)] == [(b"clone", True), (b"clone/seen", False)]


def test_what_cannot_be_reported_is_an_error_after_the_events_before_it(rig, monkeypatch):
    monkeypatch.setattr(view, "MAX_PATH_BYTES", 100)
    start = rig.now()
    rig.make(rig.make(ROOT, b"x" * 200), b"below")
    page = rig.page(start)
    assert brief(page.events) == [("create", b"x" * 200, None)]
    with pytest.raises(OSError, match=r"too long.*rescan"):
        rig.page(page.cursor)
    rig.store.execute("UPDATE changes SET batch = ? WHERE start = ?", (b"\xc1", start.start))
    with pytest.raises(OSError, match=r"damaged.*rescan"):
        rig.page(start)


def test_no_cursor_is_accepted_cut_short(rig):
    text = str(rig.now(0x1234))
    assert parse(f" {text}\r\n") == rig.now(0x1234)
    for length in range(len(text)):
        with pytest.raises(OSError) as caught:
            parse(text[:length])
        assert caught.value.errno == errno.EINVAL


@contextlib.asynccontextmanager
async def retaining(rig, database=None):
    async with trio.open_nursery() as nursery:
        nursery.start_soon(retention.Retention(rig.config, database or rig.store.database, rig.log).run)
        yield
        nursery.cancel_scope.cancel()


async def churn(rig, count):
    """Returns the size of the stored log after each change."""
    sizes = []
    for number in range(count):
        rig.commit(
            wire.Create(ROOT, b"%0200d" % number, FIFO, 0, 0), wire.Remove(ROOT, b"%0200d" % number, False)
        )
        await trio.sleep(0.001)
        sizes.append(rig.store.execute("SELECT sum(length(batch)) FROM changes")[0][0])
    return sizes


async def test_the_log_keeps_to_its_size_and_loses_only_the_oldest(rig, autojump_clock):
    rig.config.change_log_bytes, old = 20_000, rig.now()
    async with retaining(rig):
        await churn(rig, 100)
        recent = rig.now()
        sizes = await churn(rig, 30)
    assert 16_000 < min(sizes) <= max(sizes) <= 20_000
    assert len(rig.read(recent)) == 60
    with pytest.raises(OSError, match=r"too old.*rescan"):
        rig.page(old)


async def test_the_log_keeps_to_its_age_and_a_cursor_at_its_end_never_expires(
    rig, autojump_clock, monkeypatch
):
    async with retaining(rig):
        old = rig.now()
        await churn(rig, 3)
        end = rig.now()
        await trio.sleep(100)
        assert len(rig.read(old)) == 6
        later = time.time_ns() + 3601 * 10**9
        monkeypatch.setattr(time, "time_ns", lambda: later)
        await trio.sleep(100)
        with pytest.raises(OSError, match="too old"):
            rig.page(old)
        rig.make(ROOT, b"new")
        await trio.sleep(100)
    assert rig.store.execute("SELECT count(*) FROM changes") == [(1,)]
    assert brief(rig.read(end)) == [("create", b"new", None)]


async def test_the_log_is_never_larger_than_the_room_on_its_disk(rig, autojump_clock, monkeypatch):
    monkeypatch.setattr(retention, "FULL_DISK_BYTES", 2000)
    monkeypatch.setattr(retention, "CHECK_BYTES", 100)
    disk = SimpleNamespace(is_full=False, free=10_000)
    monkeypatch.setattr(shutil, "disk_usage", lambda directory: disk)
    rig.config.database, rig.config.metadata_servers = None, [SimpleNamespace(directory="metadata")]
    async with retaining(rig, disk):
        assert 8000 < max(await churn(rig, 50)) <= 10_000
        disk.is_full = True
        assert 1000 < max(await churn(rig, 50)) <= 2000
        disk.is_full, disk.free = False, 1 << 30
        assert max(await churn(rig, 50)) > 20_000
