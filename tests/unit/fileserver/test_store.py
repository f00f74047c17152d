"""The storage layer: against a model, and with damage, a capacity and a failing disk."""

import contextlib
import errno
import os

import pytest

from pfsfuse.protocol.messages.data import checksum
from pfsfuse.protocol.ranges import INFINITY
from pfsfuse.protocol.recipe import ObjectRef, Truncation
from pfsfuse.servers.fileserver.journal import checkpoint, data_log
from pfsfuse.servers.fileserver.journal.checkpoint import CheckpointPass, checkpoint_now
from pfsfuse.servers.fileserver.store import index_cache, objects, store
from pfsfuse.servers.fileserver.store.would_block import IndexBusy, JournalFull, Unfinished
from tests.unit.fileserver.store_rig import BLOCK, OBJECTS, Rig, Workload, piece, refusal, scale_down

ONE = ObjectRef(1, 0)
A, B = b"a" * BLOCK, b"b" * BLOCK


@pytest.fixture
def rig(tmp_path):
    rig = Rig(tmp_path)
    yield rig
    rig.store.close()


def broken(code):
    def call(*_):
        raise OSError(code, os.strerror(code))

    return call


@pytest.mark.parametrize("seed", range(6))
def test_it_matches_the_model_through_restarts(rig, seed, monkeypatch):
    scale_down(monkeypatch)
    monkeypatch.setattr(index_cache, "MAX_RECORDS", 2 + seed % 2)
    monkeypatch.setattr(index_cache, "MAX_ROWS", 5 + 10 * seed)
    monkeypatch.setattr(objects, "MAX_OPEN", 2)
    monkeypatch.setattr(objects, "FLUSH_ALL_ABOVE", 3)
    work = Workload(rig, seed)
    for _ in range(300):
        work.step()
        if work.random.random() < 0.02:
            work.pass_steps.clear()
            rig.restart(clean=work.random.random() < 0.3)
        assert {one: rig.contents(one) for one in OBJECTS} == work.model
        lengths = [len(data) for blocks in work.model.values() for _, data in blocks.values()]
        assert rig.store.space.used_bytes == sum(lengths)
    checkpoint_now(rig.store)
    journal = rig.store.journal
    assert (journal.entries, journal.patch_bytes, journal.placed_bytes, journal.freeing) == (0, 0, 0, 0)
    assert not (journal.urgent or journal.backlogs or rig.store.index.entries())
    assert (rig.directory / data_log.FILE).stat().st_size == 0
    assert not rig.store.rebuilding


def test_an_overwrite_leaves_the_native_file_to_the_checkpointer(rig):
    rig.write(ONE, piece(0, A, 1))
    rig.write(ONE, piece(0, B, 2))
    assert rig.native(1).read_bytes() == A
    checkpoint_now(rig.store)
    assert rig.native(1).read_bytes() == B


def test_a_late_write_is_skipped(rig):
    rig.write(ONE, piece(0, A, 5))
    rig.write(ONE, piece(0, B, 4), piece(0, b"x", 5, offset=0), piece(0, B, 5), piece(1, B, 4))
    assert rig.contents(1) == {0: (5, A), 1: (4, B)}


def test_a_patch_that_names_its_result_is_refused_by_a_replica_that_is_behind(rig):
    rig.write(ONE, piece(0, A, 1))
    for block in 0, 1:
        patch, data = piece(block, b"x", 3, offset=0)
        patch.result = checksum(b"x" + B[1:])
        assert refusal(rig.write, ONE, (patch, data)) == "ENODATA"
    assert rig.contents(1) == {0: (1, A)}
    rig.write(ONE, piece(1, B, 2))
    rig.write(ONE, (patch, data))
    assert rig.contents(1)[1] == (3, b"x" + B[1:])


def test_an_older_generation_is_refused_even_without_data(rig):
    rig.store.adopt(ObjectRef(1, 3))
    rig.restart()
    assert refusal(rig.write, ObjectRef(1, 2), piece(0, A, 1)) == "ESTALE"
    assert refusal(rig.store.describe, ObjectRef(1, 2), 0, 1) == "ESTALE"
    assert rig.store.describe(ObjectRef(2, 0), 0, 1) == []
    assert rig.store.list_objects(0) == [1]


def test_punching_cutting_and_deleting_free_the_space(rig):
    rig.write(ONE, *(piece(block, A, 1) for block in range(64)))
    rig.write(ONE, *(piece(block, b"", 2) for block in range(16)))
    rig.store.adopt(ObjectRef(1, 1, (Truncation(1, 32 * BLOCK),)))
    checkpoint_now(rig.store)
    assert rig.native(1).stat().st_blocks * 512 <= 17 * BLOCK
    assert rig.contents(1)[0] == (2, b"")
    rig.store.delete([1, 1, 99])
    checkpoint_now(rig.store)
    assert not rig.native(1).exists()
    assert rig.store.list_objects(0) == []


def test_senseless_writes_change_nothing(rig):
    good, (garbled, _) = piece(0, A, 1), piece(1, A, 1)
    assert refusal(rig.write, ONE, good, (garbled, B)) == "EBADMSG"
    assert refusal(rig.write, ONE, good, (garbled, A[1:])) == "EINVAL"
    assert refusal(rig.write, ONE, good, piece(0, b"xy", 2, offset=BLOCK - 1)) == "EINVAL"
    assert refusal(rig.write, ONE, good, piece(INFINITY, A, 1)) == "EFBIG"
    assert refusal(rig.write, ONE, good, piece(1, b"x", 1, offset=0)) == "EIO"
    assert rig.store.list_objects(0) == []
    assert not rig.native(1).exists()


def test_the_last_block_that_is_accepted_can_be_applied(rig):
    last = rig.store.files.largest_bytes // BLOCK - 1
    rig.write(ONE, piece(last, b"", 1))
    rig.write(ONE, piece(last, A, 2))
    checkpoint_now(rig.store)
    assert rig.store.damaged(1, rig.store.describe(ONE, last, 1), store.BLOCKING) == []
    assert refusal(rig.write, ONE, piece(last + 1, A, 1)) == "EFBIG"


def test_damage_to_synced_data_stays_damage_until_it_is_repaired(rig):
    rig.write(ONE, piece(0, A, 1), piece(1, A, 1))
    rig.sync(1)
    rig.damage(1, 100)
    rig.restart(boot="second")
    assert rig.contents(1) == {0: (1, None), 1: (1, A)}
    assert refusal(rig.write, ONE, piece(0, b"x", 2, offset=0)) == "EIO"
    rig.write(ONE, piece(0, A, 1))
    assert rig.contents(1) == {0: (1, A), 1: (1, A)}


def test_a_damaged_tail_stays_damaged_when_it_is_cut(rig):
    rig.write(ONE, piece(0, A, 1))
    rig.sync(1)
    rig.damage(1, 10)
    rig.store.adopt(ObjectRef(1, 1, (Truncation(1, 100),)), store.BLOCKING)
    checkpoint_now(rig.store)
    assert rig.contents(1) == {0: (1, None)}


def test_a_missing_native_file_is_damage(rig):
    rig.write(ONE, piece(0, A, 1))
    rig.restart(clean=True)
    rig.native(1).unlink()
    assert rig.contents(1) == {0: (1, None)}


def test_a_torn_block_is_dropped_and_its_write_reported_lost(rig):
    kept, lost = rig.write(ONE, piece(0, A, 1)), rig.write(ONE, piece(1, A, 1))
    rig.damage(1, BLOCK)
    rig.restart()
    assert rig.store.describe(ONE, 1, 1) == []
    loss = rig.store.rebuilding
    rig.restart(clean=True)
    assert rig.contents(1) == {0: (1, A)}
    rig.store.check_survived([kept])
    assert refusal(rig.store.check_survived, [kept, lost]) == "EIO"
    assert refusal(rig.store.check_survived, [(12345, 0)]) == "EIO"
    rig.store.rebuilt(loss + 1)
    assert rig.store.rebuilding == loss != 0
    rig.store.rebuilt(loss)
    rig.restart()
    assert rig.store.rebuilding == 0


def test_only_a_reboot_without_a_clean_stop_means_rebuilding(rig):
    rig.write(ONE, piece(0, A, 1))
    rig.restart(boot="second", clean=True)
    assert rig.store.rebuilding == 0
    rig.native(7).write_bytes(A)
    rig.restart(boot="third")
    assert rig.store.rebuilding != 0
    assert not rig.native(7).exists()


def test_a_failed_fsync_is_never_followed_by_success(rig, monkeypatch):
    written = rig.write(ONE, piece(0, A, 1))
    with monkeypatch.context() as patch:
        patch.setattr(os, "fdatasync", broken(errno.EIO))
        assert refusal(rig.sync, 1) == "EIO"
    assert refusal(rig.sync, 1) == "EIO"
    assert refusal(rig.write, ONE, piece(1, A, 1)) == "EIO"
    assert rig.contents(1) == {0: (1, A)}
    assert refusal(rig.restart, "first", True) == "EIO"
    rig.store = Rig(rig.directory).store
    assert refusal(rig.store.check_survived, [written]) == "EIO"
    assert rig.store.rebuilding


def test_capacity_refuses_a_whole_write_and_returns_with_a_deletion(tmp_path):
    rig = Rig(tmp_path, capacity=3 * BLOCK)
    rig.write(ONE, piece(0, A, 1), piece(1, A, 1))
    assert refusal(rig.write, ONE, piece(0, B, 2), piece(2, B, 2), piece(3, B, 2)) == "ENOSPC"
    assert rig.contents(1) == {0: (1, A), 1: (1, A)}
    rig.write(ONE, piece(0, B, 2), piece(2, B, 2))
    assert rig.store.space.figures() == (3 * BLOCK, 0)
    rig.store.delete([1])
    rig.write(ObjectRef(2, 0), piece(0, A, 1))
    assert rig.store.space.figures() == (3 * BLOCK, 2 * BLOCK)
    rig.store.close()


def test_a_patch_that_finds_no_room_stays_readable_and_stops_no_deletion(rig, monkeypatch):
    for ref in ONE, ObjectRef(2, 0):
        rig.write(ref, piece(0, A, 1))
        rig.write(ref, piece(0, B, 2))
    rig.store.delete([2])
    with monkeypatch.context() as patch:
        patch.setattr(checkpoint, "write_run", broken(errno.ENOSPC))
        assert refusal(checkpoint_now, rig.store) == "ENOSPC"
        assert not rig.native(2).exists()
        rig.restart()
        assert rig.contents(1) == {0: (2, B)}
    checkpoint_now(rig.store)
    assert rig.native(1).read_bytes() == B


def test_writes_wait_for_the_checkpointer_and_for_a_checkpoint(rig, monkeypatch):
    monkeypatch.setattr(store, "MAX_ENTRIES", 2)
    rig.write(ONE, piece(0, A, 1), piece(2, A, 1))
    with pytest.raises(JournalFull):
        rig.write(ONE, piece(1, B, 2))
    job = CheckpointPass(rig.store)
    job.run()
    job.finish()
    rig.store.index.held = True
    with pytest.raises(IndexBusy):
        rig.write(ONE, piece(1, B, 2))
    rig.store.index.restart_log(shrink=True)
    rig.store.index.held = False
    rig.write(ONE, piece(1, B, 2))
    assert rig.contents(1) == {0: (1, A), 1: (2, B), 2: (1, A)}


LARGE = range(8)  # too many blocks for their bytes to go into the index


def overwrite(rig, data, version):
    return rig.write(ONE, *(piece(block, data, version) for block in LARGE))


def spoil_data_log(rig, position=0):
    with (rig.directory / data_log.FILE).open("r+b") as file:
        file.seek(position)
        file.write(b"spoilt")


def test_a_large_overwrite_keeps_its_bytes_out_of_the_index(rig):
    overwrite(rig, A, 1)
    written = overwrite(rig, B, 2)
    assert sum(len(entry.data) for entry in rig.store.index.entries()) < BLOCK
    rig.restart()
    rig.store.check_survived([written])
    assert rig.native(1).read_bytes() == B * len(LARGE)


def test_a_torn_overwrite_is_undone_with_what_followed_but_for_a_cut(rig):
    overwrite(rig, A, 1)
    kept, lost = overwrite(rig, B, 2), overwrite(rig, A, 3)
    rig.write(ONE, piece(0, b"x", 4, offset=9))
    rig.store.adopt(ObjectRef(1, 1, (Truncation(1, BLOCK + 5),)), store.BLOCKING)
    spoil_data_log(rig, len(LARGE) * BLOCK)
    for _ in range(2):
        rig.restart()
        assert rig.contents(1) == {0: (2, B), 1: (2, B[:5])}
        assert rig.store.space.used_bytes == BLOCK + 5
        rig.store.check_survived([kept])
        assert refusal(rig.store.check_survived, [lost]) == "EIO"
        assert rig.store.rebuilding


def test_damage_to_a_synced_overwrite_does_not_bring_the_old_bytes_back(rig):
    overwrite(rig, A, 1)
    overwrite(rig, B, 2)
    rig.sync(1)
    spoil_data_log(rig)
    rig.restart(boot="second")
    assert rig.contents(1) == {block: (2, B if block else None) for block in LARGE}


def test_the_data_log_is_used_again(rig, monkeypatch):
    monkeypatch.setattr(data_log, "SEGMENT_BYTES", len(LARGE) * BLOCK)
    for version in range(1, 12):
        overwrite(rig, A, version)
        job = CheckpointPass(rig.store)
        job.run()
        job.finish()
    assert (rig.directory / data_log.FILE).stat().st_size == 2 * data_log.SEGMENT_BYTES


def test_a_deletion_removes_a_bounded_number_of_rows_in_a_turn(rig, monkeypatch):
    monkeypatch.setattr(store, "MAX_ROWS_DELETED", 10)
    rig.write(ONE, *(piece(3 * block, b"x", 1) for block in range(45)))
    for object_id in range(2, 32):
        rig.write(ObjectRef(object_id, object_id % 2), piece(0, b"x", 1))
    assert rig.store.list_objects(5) == list(range(6, 32))
    while used_bytes := rig.store.space.used_bytes:
        with contextlib.suppress(Unfinished):
            rig.store.delete(range(40))
        assert 0 < used_bytes - rig.store.space.used_bytes <= 10
    rig.restart()
    assert rig.store.list_objects(0) == list(objects.stored_objects(rig.directory)) == []


def test_the_hot_requests_make_few_statements(rig):
    def statements(call, *arguments):
        made = []
        rig.store.index._database.set_trace_callback(made.append)
        call(*arguments)
        return [statement.split()[0] for statement in made]

    assert statements(rig.write, ONE, piece(0, A, 1)) == ["BEGIN", "INSERT", "INSERT", "COMMIT"]
    assert statements(rig.store.describe, ONE, 0, 1) == []
    rig.write(ONE, *(piece(block, A, 1) for block in range(1, 20)))
    rig.restart()
    scattered = statements(rig.write, ONE, *(piece(block, b"x", 2, offset=1) for block in range(0, 20, 2)))
    assert (scattered.count("SELECT"), scattered.count("INSERT")) == (2, 10 + 1)
