"""`pfs snapshot`, `clone`, `quota` and `watch`, which ask a mount's daemon; and `df` under a quota."""

import contextlib
import errno
import fcntl
import json
import os
import signal
import time

import pytest

from pfsfuse.mount.commands import wire
from pfsfuse.mount.commands.caller_side import mounted_directory
from tests.harness import DAEMON_DEATHS, pfs, wait_until
from tests.mount.commands.rig import Running, new_directory, open_close, refused, run
from tests.mount.tools import NOBODY, Counted, shell

pytestmark = pytest.mark.skipif(os.geteuid() != 0, reason="needs root")
TEAM, MIB = 4242, 1 << 20


@pytest.fixture(scope="module")
def mounts(shared_cluster):
    return shared_cluster.mount("allow_other"), shared_cluster.mount(
        f"allow_other,{open_close(shared_cluster)}"
    )


@pytest.fixture
def pair(shared_cluster, mounts):
    """A new directory, in a strict mount and in an open-to-close one."""
    yield new_directory(*mounts)
    shared_cluster.check_logs()


@pytest.fixture(params=["strict", "open-close"])
def either(request, pair):
    return pair if request.param == "strict" else pair[::-1]


@contextlib.contextmanager
def watching(cwd, *arguments, **who):
    with Running(cwd, "watch", *arguments, **who) as running:
        assert running.line(running.errors).startswith("watching ")
        yield running


def event(running):
    line = json.loads(running.line())
    return line["event"], line["path"]


def snapshots(directory):
    return run(directory, "snapshot", "list", ".", "--json")["snapshots"]


def cache_absence(*paths):
    for _ in range(3):  # the kernel keeps a missing name from its second lookup on
        assert not any(map(os.path.exists, paths))


def test_a_snapshot_shows_at_once_on_every_mount(either):
    here, there = either
    (here / "file").write_bytes(b"old" * MIB)
    for name in "first", "second\udcff\x1b":
        cache_absence(here / ".snapshots" / name, there / ".snapshots" / name)
        assert run(here, "snapshot", "create", ".", name) == ""
        assert (here / ".snapshots" / name).is_dir() and (there / ".snapshots" / name).is_dir()
    (here / "file").write_bytes(b"new")
    assert (here / ".snapshots/first/file").read_bytes() == b"old" * MIB
    assert "exists" in refused(here, "snapshot", "create", ".", "first")

    run(here, "snapshot", "delete", ".", "first")
    assert not (here / ".snapshots/first").exists() and not (there / ".snapshots/first").exists()
    (only,) = snapshots(here)
    assert (only["name"], only["scheduled"]) == (name, False) and abs(only["time"] - time.time()) < 600
    wait_until(lambda: snapshots(here)[0]["exclusive_bytes"] == 3 * MIB, "the first to let go of the data")
    assert run(here, "snapshot", "list", ".").splitlines()[1].startswith(r"second\udcff\x1b  ")
    run(here, "snapshot", "delete", ".", name)
    assert not (here / ".snapshots").exists() and not (there / ".snapshots").exists()
    assert "has no snapshots" in run(here, "snapshot", "list", ".")


def test_a_schedule_is_set_shown_and_ended(pair):
    here, _ = pair
    run(here, "snapshot", "schedule", ".", "--every", "1.1h", "--keep", "3")
    assert run(here, "snapshot", "list", ".").endswith("Scheduled every 66min, keeping 3.\n")
    assert run(here, "snapshot", "list", ".", "--json")["schedule"] == {"every_s": 3960, "keep": 3}
    run(here, "snapshot", "schedule", ".", "--off")
    listed = run(here, "snapshot", "list", ".", "--json")
    assert ([each["scheduled"] for each in listed["snapshots"]], listed["schedule"]) == ([True], None)


def test_a_list_may_be_longer_than_an_ioctl(pair):
    names = [f"{number:0250}" for number in range(2 * wire.BUFFER_BYTES // 250)]
    with mounted_directory(pair[0], "take snapshots") as mounted:
        for name in names:
            mounted.change(wire.CreateSnapshot(name.encode()))
    assert [each["name"] for each in snapshots(pair[0])] == names


def test_a_clone_shows_at_once_and_moves_no_data(either):
    here, there = either
    (there / "tree").mkdir()
    (there / "tree/file").write_bytes(data := os.urandom(2 * MIB))
    run(here, "snapshot", "create", "tree", "s")
    for source, target in ("tree/file", "a"), ("tree", "b"), ("tree/.snapshots/s", "c/"):
        cache_absence(here / target, there / target)
        with Counted(here) as spent:
            run(here, "clone", source, target)
        assert (here / target).exists() and (there / target).exists()
        assert not (spent["kernel_open"] or spent["kernel_read"] or spent.get("fetched_bytes"))
    for path in here / "a", here / "b/file", here / "c/file":
        assert path.read_bytes() == data and path.stat().st_blocks * 512 == len(data)
        path.write_text("changed")
    assert (there / "tree/file").read_bytes() == data


def test_quotas_are_shown_and_df_gives_the_tightest(either):
    here, _ = either
    (inner := here / "outer/inner").mkdir(parents=True)
    cluster = os.statvfs(inner).f_blocks
    run(here, "quota", "set", "outer", "--bytes", "8MiB", "--files", "10")
    run(here, "quota", "set", "outer/inner", "--bytes", "4MiB")
    (inner / "file").write_bytes(bytes(MIB))
    assert run(here, "quota", "show", "outer/inner", "--json")["quotas"] == [
        {"path": str(inner), "max_bytes": 4 * MIB, "max_files": None, "used_bytes": MIB, "used_files": 1},
        {
            "path": str(inner.parent),
            "max_bytes": 8 * MIB,
            "max_files": 10,
            "used_bytes": MIB,
            "used_files": 2,
        },
    ]
    row = run(here, "quota", "show", "outer").splitlines()[1]
    assert row.split() == [str(inner.parent), "1.0", "MiB", "8.0", "MiB", "2", "10"]

    def df(path):
        return shell(f"df -BM --output=size,used,avail,itotal,iused {path}", here).split()[5:]

    assert df(inner) == df(inner / "file") == ["4M", "1M", "3M", "10", "2"]
    (here / "outer/large").write_bytes(bytes(5 * MIB))
    assert df(inner) == ["8M", "6M", "2M", "10", "3"]
    assert os.statvfs(here).f_blocks == cluster
    run(here, "quota", "remove", "outer")
    run(here, "quota", "remove", "outer/inner")
    assert os.statvfs(inner).f_blocks == cluster and "no quota" in run(here, "quota", "show", "outer/inner")


def test_the_commands_work_under_subdir(shared_cluster, pair):
    here, _ = pair
    (here / "part").mkdir()
    run(here, "quota", "set", ".", "--bytes", "1GiB")
    mount = shared_cluster.mount(f"subdir=/{here.name}/part")
    with watching(mount, ".", "--json") as watcher:
        (mount / "file").write_text("data")
        assert event(watcher) == ("create", "file")
    cache_absence(mount / ".snapshots", mount / "copy")
    run(mount, "snapshot", "create", ".", "s")
    assert (mount / ".snapshots/s/file").exists() and (here / "part/.snapshots/s/file").exists()
    run(mount, "clone", ".snapshots/s/file", "copy")
    assert (mount / "copy").read_text() == "data"
    assert [
        (each["path"], each["used_bytes"]) for each in run(mount, "quota", "show", ".", "--json")["quotas"]
    ] == [(None, 8)]
    assert os.statvfs(mount).f_blocks * os.statvfs(mount).f_frsize == 1 << 30
    assert "same mount" in refused(mount, "clone", here / "part/file", "other")


def test_a_user_has_only_their_own_rights(pair):
    here, _ = pair
    shell(f"mkdir mine roots closed; chown {NOBODY} mine; echo x | tee closed/f team secret", here)
    shell(f"chmod 700 closed secret; chmod 640 team; chgrp {TEAM} team", here)
    run(here, "snapshot", "create", "roots", "s")
    run(here, "quota", "set", "mine", "--files", "100")
    for words in "snapshot create mine s", "snapshot list roots", "quota show mine", "snapshot delete mine s":
        run(here, *words.split(), user=NOBODY)
    run(here, "clone", "team", "mine/copy", user=NOBODY, groups=[TEAM])
    assert (here / "mine/copy").stat().st_uid == NOBODY
    for words in (
        *(
            "snapshot create roots t",
            "snapshot delete roots s",
            "snapshot schedule roots --every 1h --keep 1",
        ),
        *("quota set mine --files 200", "quota remove mine"),
    ):
        assert "root" in refused(here, *words.split(), user=NOBODY).rpartition(": ")[2]
    for words in (
        *("clone secret mine/a", "clone closed/f mine/a", "clone team mine/a", "clone mine/copy roots/a"),
        *("snapshot list closed", "watch closed"),
    ):
        assert "permission" in refused(here, *words.split(), user=NOBODY).lower()
    assert os.listdir(here / "mine") == ["copy"] and os.listdir(here / "roots/.snapshots") == ["s"]


def test_a_read_only_bind_mount_shows_and_refuses_changes(pair, tmp_path):
    here, _ = pair
    (here / "file").touch()
    run(here, "snapshot", "create", ".", "s")
    shell(f"mount --bind {here} {tmp_path}; mount -i -o remount,bind,ro {tmp_path}", "/")
    try:
        assert len(snapshots(tmp_path)) == 1
        for words in (
            *("snapshot create . t", "snapshot delete . s", "snapshot schedule . --off"),
            *("clone file copy", "quota set .", "quota remove ."),
        ):
            assert "Read-only file system" in refused(tmp_path, *words.split())
        with mounted_directory(tmp_path, "skip the kernel's check") as mounted:
            assert mounted._call(wire.DeleteSnapshot(b"s")) == wire.Again()
    finally:
        shell(f"umount -l {tmp_path}", "/")
    assert os.listdir(here / ".snapshots") == ["s"]


def test_the_daemon_takes_no_inode_number_on_trust_and_survives_garbage(pair):
    here, _ = pair
    shell("touch shown other", here)
    with mounted_directory(here, "ask") as mounted:
        os.getxattr(here / "shown", wire.READABLE)
        assert not mounted._try_change(wire.Clone((here / "other").stat().st_ino, b"copy"))
        assert mounted._call(wire.NextPiece(7)) == wire.Again()
        for garbage in b"", b"\xff\xff\xff\xff\x91\xa2\xff\xfe", b"\xff\x3f\0\0" + b"\x91" * 16_000:
            buffer = bytearray(garbage.ljust(wire.BUFFER_BYTES, b"\0"))
            length = fcntl.ioctl(mounted.descriptor, wire.COMMAND_IOCTL, buffer)
            assert wire.ANSWERS.decode(buffer[:length]).errno == errno.EINVAL
    assert not (here / "copy").exists()


def test_a_mistake_gets_one_line_with_its_cause(pair):
    here, _ = pair
    shell("touch file; mkfifo pipe; mkdir -p real/.snapshots", here)
    for arguments, cause in [
        *((("snapshot", "create", ".", name), "a name cannot") for name in ("", "..", "a/b", "a\n/")),
        (("snapshot", "create", ".", "x" * 256), "at most 255"),
        (("snapshot", "create", ".", "x" * 20_000), "too long"),
        ("snapshot create real s", ".snapshots"),
        ("snapshot create file s", "Not a directory"),
        ("snapshot delete . none", "no such snapshot"),
        ("snapshot list /proc", "not in a pfsfuse mount"),
        ("snapshot schedule . --every soon --keep 1", "expected a time"),
        ("snapshot schedule . --every 500ms --keep 1", "whole number of seconds"),
        ("snapshot schedule . --every 1h --keep 0", "--keep"),
        ("snapshot schedule . --every 1h", "give both"),
        ("snapshot schedule . --off --keep 1", "give both"),
        ("quota set . --bytes lots", "expected a size"),
        ("quota set . --files -1", "whole number"),
        ("quota remove .", "no quota"),
        ("clone file .", "target exists"),
        ("clone none copy", "No such file"),
        ("clone pipe copy", "neither"),
        ("watch . --since \udcff", "not a cursor"),
    ]:
        line = refused(here, *(arguments.split() if isinstance(arguments, str) else arguments))
        assert cause in line, arguments


def test_watch_prints_each_change_and_resumes(either):
    here, there = either
    with watching(here, ".", "--json") as lines, watching(here, ".") as text:
        (there / "a\udcff\n").mkdir()
        first = json.loads(lines.line())
        (there / "a\udcff\n").rename(there / "b")
        second = json.loads(lines.line())
        assert text.line().endswith(rf"  {first['cursor']}  create  a\udcff\n/")
        assert text.line().endswith(r"  rename  a\udcff\n/ -> b/")
    assert list(first) == ["cursor", "time", "event", "path", "old_path", "client", "is_directory"]
    assert (first["old_path"], second["old_path"], second["path"]) == (None, "a\udcff\n", "b")
    assert abs(first["time"] - time.time()) < 600 and first["client"].endswith(str(there.parent))
    names = [f"{number:0200}" for number in range(200)]  # more than one ioctl holds
    for name in names:
        (there / "b" / name).mkdir()
    with watching(here, ".", "--json", "--since", second["cursor"]) as lines:
        assert [event(lines) for _ in names] == [("create", f"b/{name}") for name in names]


def test_watch_ends_cleanly(pair):
    here, there = pair
    (here / "removed").mkdir()
    with (
        watching(here, ".") as interrupted,
        watching(here, ".") as unread,
        watching(here, "removed") as orphan,
    ):
        os.kill(interrupted.pid, signal.SIGINT)
        assert (interrupted.status(), interrupted.errors.read().strip()) == (128 + signal.SIGINT, b"")
        unread.output.close()
        (there / "removed").rmdir()
        assert (unread.status(), unread.errors.read()) == (0, b"")
        assert orphan.status() == 1 and b"removed" in orphan.errors.read().rpartition(b": ")[2]


def test_watch_outlives_the_daemon(shared_cluster, mounts, pair):
    here, there = pair
    with watching(here, ".", "--json") as watcher:
        (there / "before").mkdir()
        pfs("remount", here)
        (there / "between").mkdir()
        shared_cluster.expect_log(*DAEMON_DEATHS)
        mounts[0].kill_daemon()
        (there / "after").mkdir()
        assert [event(watcher) for _ in range(3)] == [
            ("create", name) for name in ("before", "between", "after")
        ]


def test_a_change_takes_effect_once_if_the_daemon_dies_before_its_reply(shared_cluster, mounts, pair):
    here, there = pair
    shared_cluster.expect_log(*DAEMON_DEATHS)
    shared_cluster.freeze("fileserver-0")  # the reply waits until the snapshot is on the disks
    with Running(here, "snapshot", "create", ".", "once") as command:
        try:
            wait_until((there / ".snapshots/once").exists, "the snapshot")
            mounts[0].kill_daemon()
        finally:
            shared_cluster.thaw("fileserver-0")
        assert (command.errors.read(), command.status()) == (b"", 0)
