"""Snapshots, clones, quotas and watching in the Python API."""

import errno
import gc
import math
import os
from concurrent.futures import ThreadPoolExecutor

import pytest
import trio

import pfsfuse
from pfsfuse import Quota, Schedule
from tests.cluster import api_rig
from tests.cluster.api_rig import fails, load, store
from tests.harness import wait_until

connect, pfs, here = api_rig.connect, api_rig.pfs, api_rig.here
needs_root = pytest.mark.skipif(os.geteuid() != 0, reason="only root sets quotas")


def test_a_removed_file_comes_back_from_a_snapshot(pfs, here):
    store(pfs, f"{here}/file", b"precious")
    pfs.create_snapshot(here, b"odd\xff")
    pfs.delete(f"{here}/file")
    (snapshot,) = pfs.list_snapshots(here)
    assert (snapshot.name, snapshot.is_scheduled) == ("odd\udcff", False) and snapshot.exclusive_bytes
    assert pfs.stat(here).created <= snapshot.created <= pfs.stat(here).modified
    with fails(errno.EROFS):
        pfs.open(f"{here}/.snapshots/{snapshot.name}/file", "r+")
    pfs.clone(f"{here}/.snapshots/{snapshot.name}/file", f"{here}/file")
    pfs.delete_snapshot(here, snapshot.name)
    assert load(pfs, f"{here}/file") == b"precious" and pfs.list_snapshots(here) == []


def test_a_schedule_is_kept_until_it_is_ended(pfs, here):
    assert pfs.snapshot_schedule(here) is None
    pfs.schedule_snapshots(here, 3600.0, keep=24)
    assert pfs.snapshot_schedule(here) == Schedule(3600, 24)
    pfs.schedule_snapshots(here, None)
    assert pfs.snapshot_schedule(here) is None


@needs_root
def test_quotas_are_listed_by_their_real_paths(pfs, here):
    pfs.mkdir(f"{here}/inner")
    pfs.symlink(f"{here}/inner/../inner", f"{here}/link")
    pfs.set_quota(here, max_bytes=10)
    pfs.set_quota(here, max_files=5)
    pfs.set_quota(f"{here}/inner")
    store(pfs, f"{here}/inner/file", b"abc")
    assert pfs.list_quotas(f"{here}/link") == [
        Quota(f"{here}/inner", None, None, 3, 1),
        Quota(here, 10, 5, 3, 3),
    ]
    with fails(errno.EDQUOT):
        pfs.truncate(f"{here}/inner/file", 11)
    pfs.remove_quota(here)
    assert pfs.list_quotas(here) == []


def test_wrong_arguments_reach_no_server(pfs, here):
    file = store(pfs, f"{here}/file")
    for code, call in [
        (errno.EINVAL, lambda: pfs.create_snapshot(here, "a/b")),
        (errno.ENAMETOOLONG, lambda: pfs.delete_snapshot(here, "x" * 5000)),
        (errno.ENOTDIR, lambda: pfs.list_snapshots(file)),
        *((errno.EINVAL, lambda s=s: pfs.schedule_snapshots(here, s, 1)) for s in (0, 1.5, 2**32, math.nan)),
        *((errno.EINVAL, lambda n=n: pfs.schedule_snapshots(here, 1, n)) for n in (None, 0, 2**40)),
        *((errno.EINVAL, lambda n=n: pfs.set_quota(here, max_bytes=n)) for n in (-1, 2**64)),
        (errno.EEXIST, lambda: pfs.clone(here, file)),
        (errno.ENOTDIR, lambda: pfs.watch(file)),
        (errno.EINVAL, lambda: pfs.watch(here, timeout=-1)),
        (errno.EINVAL, lambda: pfs.watch(here, "\udcff")),
    ]:
        with fails(code) as caught:
            call()
        assert caught.value.filename in (here, file)


def test_a_watch_starts_with_its_call_and_goes_on_from_its_cursor(pfs, connect, here):
    other, changes = connect(), pfs.watch(here, timeout=0)
    for name in "abc":
        other.mkdir(f"{here}/{name}")
    other.rename(f"{here}/a", f"{here}/d")
    other.disconnect()
    first = next(changes)
    assert (first.event, first.path, first.old_path, first.is_directory) == ("create", "a", None, True)
    assert changes.cursor == first.cursor
    resumed = list(pfs.watch(here, changes.cursor, timeout=0))
    assert [(each.path, each.old_path) for each in resumed] == [("b", None), ("c", None), ("d", "a")]
    assert list(changes) == resumed and list(changes) == []


def test_disconnecting_ends_a_thread_that_waits_for_events(connect, here):
    client = connect()
    changes = client.watch(here)
    with ThreadPoolExecutor() as pool:
        waiting = pool.submit(next, changes)
        wait_until(changes._watch._turn.locked, "the thread to wait")
        client.disconnect()
        with fails(errno.ENOTCONN):
            waiting.result(timeout=10)


async def test_a_cancelled_loop_misses_nothing_and_a_dropped_watch_lets_go(shared_cluster, here):
    async with pfsfuse.connect_async(shared_cluster.config_path) as client:
        changes = await client.watch(here)
        with trio.move_on_after(0.05) as waited:
            await anext(changes)
        await client.mkdir(f"{here}/new")
        assert waited.cancelled_caught and (await anext(changes)).path == "new"
        directory = changes._directory
        held = directory.references
        del changes, waited
        gc.collect()
        with trio.fail_after(10):
            while directory.references >= held:
                await trio.sleep(0.01)
