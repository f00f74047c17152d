"""The feed of changes from real servers: who sees what, and what a cursor survives."""

import contextlib
import errno
import os
import shutil
import socket
import sqlite3
import stat
import struct
import threading

import pytest
import trio

import pfsfuse
from pfsfuse.client.core import open_core
from pfsfuse.client.metadata.permissions import User
from pfsfuse.client.metadata.watch import read_events
from pfsfuse.protocol import acl
from pfsfuse.protocol.messages import metadata as wire
from pfsfuse.protocol.messages.base import Ping
from pfsfuse.protocol.messages.watch import ReadEvents, Wrote
from tests import harness
from tests.cluster import api_rig
from tests.cluster.api_rig import fails, store
from tests.faults.peers import Peer
from tests.harness import Cluster
from tests.postgres import running_postgres

connect, pfs, here = api_rig.connect, api_rig.pfs, api_rig.here
USER, GROUP = 4321, 8765


@pytest.fixture(scope="module")
def shared_cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("watch"), 1) as cluster:
        yield cluster


@pytest.fixture
def peer(shared_cluster):
    with Peer.admitted(shared_cluster.config) as peer:
        peer.ask(wire.Join(0, "by hand"))
        yield peer
        peer.ask(wire.Leave(True))


def brief(events):
    return [" ".join(filter(None, [event.event, event.old_path, event.path])) for event in events]


def so_far(client, path, since):
    """The client's own changes are ahead of this request, so it sees them all."""
    return brief(client.watch(path, since, timeout=0))


def test_a_watcher_follows_its_directory_until_that_is_removed(pfs, here):
    pfs.mkdir(f"{here}/watched")
    watch = pfs.watch(f"{here}/watched", timeout=0)
    start = watch.cursor
    pfs.create(f"{here}/watched/a")
    pfs.rename(f"{here}/watched", f"{here}/moved")
    pfs.mkdir(f"{here}/watched")
    pfs.create(f"{here}/watched/other")
    pfs.delete(f"{here}/moved/a")
    assert so_far(pfs, f"{here}/moved", start) == ["create a", "delete a"]
    with fails(errno.ESTALE) as caught:  # the old directory's names would never be deleted
        pfs.watch(f"{here}/watched", start)
    assert "rescan" in caught.value.strerror
    pfs.rmdir(f"{here}/moved")
    assert brief([next(watch), next(watch)]) == ["create a", "delete a"]
    with fails(errno.ENOENT):
        next(watch)


def test_a_cursor_serves_for_a_directory_below_its_own(pfs, here):
    start = pfs.watch(here).cursor
    pfs.mkdir(f"{here}/below")
    pfs.create(f"{here}/below/file")
    assert so_far(pfs, f"{here}/below", start) == ["create file"]


def test_a_user_sees_only_what_they_may_list(pfs, here, peer):
    ino = pfs.stat(here).ino

    def ask(cursor, uid=USER, groups=()):
        pfs.watch(here)  # its changes are committed by then
        return peer.exchange(ReadEvents(ino, cursor, 0, uid, list(groups)))

    def seen(*who):
        return [f"{e.event} {e.path.decode()}" for e in ask(start, *who).events if e.event != "attrib"]

    modes = {"open": 0o755, "closed": 0o700, "blind": 0o711, "group": 0o750, "acl": 0o700, "late": 0o755}
    for name, mode in (modes | {"early": 0o700, "blind/open": 0o755}).items():
        pfs.mkdir(f"{here}/{name}")
        pfs.chmod(f"{here}/{name}", mode)
    entries = (
        (acl.OWNER, 7, 0),
        (acl.USER, 5, USER),
        (acl.OWNING_GROUP, 0, 0),
        (acl.MASK, 5, 0),
        (acl.OTHER, 0, 0),
    )
    pfs.setxattr(f"{here}/acl", acl.ACCESS, acl.HEADER + b"".join(struct.pack("<HHI", *e) for e in entries))
    start = ask(None).cursor
    for name in *modes, "early", "blind/open":
        pfs.create(f"{here}/{name}/f")
    pfs.chmod(f"{here}/late", 0o700)
    pfs.chmod(f"{here}/early", 0o755)
    pfs.rename(f"{here}/closed/f", f"{here}/open/shown")
    pfs.rename(f"{here}/open/f", f"{here}/closed/secret")
    pfs.delete(f"{here}/closed/secret")
    pfs.rmdir(f"{here}/closed")
    last = ["create open/shown", "delete open/f", "delete closed"]
    assert seen(USER) == ["create open/f", "create acl/f", *last]
    assert seen(USER + 1, [GROUP, os.getegid()]) == ["create open/f", "create group/f", *last]
    assert len(seen(0)) == 12

    start = ask(None).cursor
    pfs.chmod(here, 0o711)
    pfs.create(f"{here}/meanwhile")
    assert ask(start).errno == ask(None).errno == errno.EACCES
    pfs.chmod(here, 0o755)
    assert ask(start).errno == errno.ESTALE


def test_a_waiting_request_is_answered_by_a_change_in_its_tree_alone(pfs, here, peer):
    pfs.mkdir(f"{here}/watched")
    ino = pfs.stat(f"{here}/watched").ino
    start = pfs.watch(f"{here}/watched").cursor
    pfs.create(f"{here}/elsewhere")
    pfs.watch(here)
    page = peer.ask(ReadEvents(ino, start, 0.1, 0, []))
    assert (page.events, page.more, page.cursor == start) == ([], False, False)
    changes = [
        threading.Timer(0.1, pfs.create, [f"{here}/no"]),
        threading.Timer(0.2, pfs.create, [f"{here}/watched/yes"]),
    ]
    for change in changes:
        change.start()
    assert [event.path for event in peer.ask(ReadEvents(ino, page.cursor, 30, 0, [])).events] == [b"yes"]
    for change in changes:
        change.join()


def test_watchers_recall_no_token_and_one_that_reads_nothing_holds_up_nobody(
    shared_cluster, connect, pfs, here
):
    shared_cluster.expect_log("was evicted")
    watch, ino = connect().watch(here, timeout=10), pfs.stat(here).ino
    names = [f"own/{number:0200}" for number in range(1500)]
    pfs.mkdir(f"{here}/own")
    for name in names[:500]:
        pfs.create(f"{here}/{name}")
    with Peer.admitted(shared_cluster.config) as stuck:
        client = stuck.ask(wire.Join(0, "stuck")).client
        for _ in range(200):  # their replies are more than the sockets hold
            stuck.send(ReadEvents(ino, watch.cursor, 30, 0, []))
        paths, before = [], pfs.counters()["decided_changes"]
        for number, name in enumerate(names[500:]):
            pfs.create(f"{here}/{name}")
            paths += [next(watch).path for _ in range(100 * (number % 100 == 0))]
        assert pfs.counters()["decided_changes"] - before == 1000
        assert paths + [next(watch).path for _ in range(501)] == ["own", *names]
    harness.pfs("evict", shared_cluster.config_path, client)


async def test_watchers_of_one_client_share_a_request_unless_their_users_differ(shared_cluster, pfs, here):
    pfs.mkdir(f"{here}/closed")
    pfs.chmod(f"{here}/closed", 0o700)
    cursor, seen = pfs.watch(here).cursor, {}

    async def read(name, uid, wait_s):
        page = await read_events(core, directory, User(uid, GROUP), cursor, wait_s)
        seen[name] = [event.path for event in page.events]

    async with open_core(shared_cluster.config, "watchers") as core, trio.open_nursery() as nursery:
        directory = core.table.retain(await core.names.lookup(core.root, here[1:].encode()))
        with trio.move_on_after(0.01):
            await read("cancelled", 0, 20)
        for name, uid in ("first", 0), ("second", 0), ("user", USER):
            nursery.start_soon(read, name, uid, 30)
        await read("impatient", 0, 0.05)
        assert sum(isinstance(call.request, ReadEvents) for call in core.session.pending.values()) == 2
        await trio.to_thread.run_sync(pfs.create, f"{here}/closed/secret")
        while len(seen) < 3:
            await trio.sleep(0.01)
        await trio.to_thread.run_sync(pfs.create, f"{here}/open")
    assert seen == {
        "impatient": [],
        "first": [b"closed/secret"],
        "second": [b"closed/secret"],
        "user": [b"open"],
    }


def test_a_clone_is_one_event_and_what_follows_has_its_paths(pfs, here):
    pfs.mkdir(f"{here}/tree")
    pfs.mkdir(f"{here}/tree/below")
    store(pfs, f"{here}/tree/below/file", b"data")
    start = pfs.watch(here).cursor
    pfs.create_snapshot(f"{here}/tree", "now")
    pfs.clone(f"{here}/tree", f"{here}/copy")
    pfs.clone(f"{here}/tree/.snapshots/now/below/file", f"{here}/file")
    pfs.chmod(f"{here}/copy/below/file", 0o600)
    with fails(errno.EINVAL):
        pfs.watch(f"{here}/tree/.snapshots/now")
    pfs.delete_snapshot(f"{here}/tree", "now")
    assert so_far(pfs, here, start) == ["create copy", "create file", "write file", "attrib copy/below/file"]


def test_a_close_that_is_announced_again_after_a_break_is_one_event(shared_cluster, pfs, here):
    ino = pfs.stat(store(pfs, f"{here}/file", b"x")).ino
    start = pfs.watch(here).cursor
    with Peer.admitted(shared_cluster.config) as first, Peer.admitted(shared_cluster.config) as second:
        client = first.ask(wire.Join(0, "by hand")).client
        first.ask(Wrote(ino))  # call 2
        second._calls = iter([3, 4, 2, 5])
        for request in wire.Join(client, "by hand"), wire.Reclaim([], [], True), Wrote(ino), wire.Leave(True):
            second.ask(request)
    assert [(e.event, e.client) for e in pfs.watch(here, start, timeout=0)] == [("write", "by hand")]


def test_bad_requests(pfs, here, peer):
    ino, cursor = pfs.stat(here).ino, pfs.watch(here).cursor
    start, stamp, _, end = cursor.split("-")
    for text, code in (
        ("", errno.EINVAL),
        ("-1", errno.EINVAL),
        (f"{'f' * 15}-{stamp}-0-{end}", errno.ESTALE),
        (f"{int(start, 16) - 1:x}-{stamp}-0-{end}", errno.ESTALE),
        (f"{start}-1-0-{end}", errno.ESTALE),
        (f"{start}-{stamp}-1-{end}", errno.ESTALE),
    ):
        assert peer.exchange(ReadEvents(ino, text, 30, 0, [])).errno == code
    file = peer.ask(wire.Create(ino, b"fifo", stat.S_IFIFO, 0, 0)).subject
    assert peer.exchange(ReadEvents(file, None, 0, 0, [])).errno == errno.ENOTDIR
    assert peer.exchange(ReadEvents(1 << 50, None, 0, 0, [])).errno == errno.ENOENT
    peer.ask(Ping())


@contextlib.contextmanager
def creating(config_path, directory):
    """A client that keeps creating files. Gives the list of their names, which grows."""
    names, stop = [], threading.Event()

    def create():
        while not stop.wait(0.002):
            client.create(f"{directory}/{len(names)}")
            names.append(str(len(names)))

    with pfsfuse.connect(config_path) as client:
        (thread := threading.Thread(target=create)).start()
        try:
            yield names
        finally:
            stop.set()
            thread.join()


def check_once_each_across(cluster, fault):
    with pfsfuse.connect(cluster.config_path) as client:
        client.mkdir("/busy")
        watch = client.watch("/busy", timeout=30)
        with creating(cluster.config_path, "/busy") as names:
            events = [next(watch) for _ in range(30)]
            fault()
            made = len(names)
            while len(events) < made + 30:
                events.append(next(watch))
        client.mkdir("/busy/end")
        while events[-1].path != "end":
            events.append(next(watch))
        assert brief(events) == [f"create {name}" for name in [*names, "end"]]
        assert so_far(client, "/busy", events[9].cursor) == brief(events[10:])


def test_each_event_comes_once_across_a_restart(shared_cluster):
    check_once_each_across(shared_cluster, lambda: shared_cluster.restart("metadata"))


def test_each_event_comes_once_across_a_failover(tmp_path):
    def kill_active():
        for server in cluster.config.metadata_servers:
            with socket.socket() as probe:
                if probe.connect_ex((server.address.host, server.address.port)) == 0:
                    return cluster.kill(server.name)
        raise AssertionError("no server is active")

    with running_postgres() as postgres:
        settings = f"--set=database={postgres.new_database()}", "--set=change_log_size=1MiB"
        harness.pfs("up", tmp_path, "--servers=1", "--metadata-servers=2", *settings)
        with Cluster(tmp_path, 1) as cluster:
            cluster.fsck_at_exit = False
            check_once_each_across(cluster, kill_active)


def test_a_cursor_never_leads_across_changes_that_were_undone_or_not_recorded(make_cluster, tmp_path):
    cluster = make_cluster(servers=1)
    cluster.fsck_at_exit, directory = False, cluster.directory / "metadata"

    def make(*names):
        """Returns the cursors before and after."""
        with pfsfuse.connect(cluster.config_path, dirsync=True) as client:
            watch = client.watch("/", timeout=0)
            before = watch.cursor
            for name in names:
                client.mkdir(f"/{name}")
            return before, [event.cursor for event in watch][-1]

    def after(cursor):
        with pfsfuse.connect(cluster.config_path) as client:
            try:
                return so_far(client, "/", cursor)
            except OSError as error:
                return errno.errorcode[error.errno], "rescan" in error.strerror

    # The database loses its last commits unnoticed, as a lagging replica does. Other rows take their place.
    _, kept = make("a")
    harness.pfs("backup", cluster.config_path, tmp_path / "backup")
    cluster.freeze("metadata")
    shutil.copytree(directory, tmp_path / "disk", ignore=shutil.ignore_patterns("reserve"))
    cluster.thaw("metadata")
    _, undone = make("b")
    cluster.kill("metadata")
    shutil.copytree(tmp_path / "disk", directory, dirs_exist_ok=True)
    cluster.restart("metadata")
    assert after(undone) == ("ESTALE", True)
    _, latest = make("c", "d")
    assert (after(undone), after(kept), after(latest)) == (("ESTALE", True), ["create c", "create d"], [])

    cluster.kill("metadata")  # and its machine, by the look of it
    with contextlib.closing(sqlite3.connect(directory / "metadata.db")) as database, database:
        assert database.execute("UPDATE counters SET value = 1 WHERE name = 'boot'").rowcount == 1
    cluster.restart("metadata")
    assert after(latest) == ("ESTALE", True)
    since_cut, latest = make("after the cut")
    cluster.restart("metadata")
    assert after(since_cut) == ["create after the cut"]

    cluster.kill("metadata")
    harness.pfs("restore", cluster.config_path, tmp_path / "backup")
    cluster.restart("metadata")
    _, restored = make("e", "f", "g")
    assert after(kept) == after(latest) == ("ESTALE", True)

    cluster.up({"change_log_size": 0})
    with pfsfuse.connect(cluster.config_path) as client, fails(errno.EOPNOTSUPP):
        client.mkdir("/unrecorded")
        client.watch("/")
    cluster.up({"change_log_size": "4KiB"})
    assert after(restored) == ("ESTALE", True)
    old, latest = make("h")
    with pfsfuse.connect(cluster.config_path, dirsync=True) as client:
        for number in range(100):
            client.mkdir(f"/{number}")
    harness.wait_until(lambda: after(old) == ("ESTALE", True), "the log to drop its oldest rows")
