"""Ordinary tools, through two mounts."""

import contextlib
import os
import stat
import subprocess
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from tests.harness import wait_until
from tests.mount.tools import shell

CLUSTER_SETTINGS = {"flush_interval": "200ms"}
SOURCE = Path(sysconfig.get_path("stdlib"), "email")
ODD_NAMES = [b"caf\xe9 \xff", b"n" * 255, b"line\nbreak", b"-rf", "é".encode() * 127]


def test_a_tree_is_the_same_through_another_mount_and_after_a_restart(cluster):
    first, second = cluster.mount(), cluster.mount()
    shell(
        f"cp -a {SOURCE} tree && ln tree/utils.py hard && ln -s tree soft && setfattr -n user.k -v v hard",
        first,
    )
    for name in ODD_NAMES:
        Path(os.fsdecode(os.fsencode(first) + b"/" + name)).write_bytes(name)
    listing = "find . -mindepth 1 -printf '%p %y %m %U %n %s %T@ %l\\n' | sort; getfattr -d hard"
    before = shell(listing, first)
    shell(f"diff -r {SOURCE} tree", second)
    first.unmount()
    second.unmount()
    cluster.down()
    cluster.up()
    again = cluster.mount()
    shell(f"diff -r {SOURCE} tree", again)
    assert shell(listing, again) == before
    assert set(ODD_NAMES) <= set(os.listdir(os.fsencode(again)))


def test_a_large_file_lies_on_every_server_in_equal_shares(cluster):
    first, second = cluster.mount(), cluster.mount()
    digest = shell("head -c 48M /dev/urandom | tee big | sha256sum && sync big", first)
    assert shell("sha256sum <big", second) == digest
    for name in cluster.file_servers:
        stored = sum(path.stat().st_size for path in (cluster.directory / name / "objects").glob("*/*"))
        assert stored == 16 << 20


def test_tail_follows_a_log_that_another_mount_holds_open(pair):
    a, b = pair
    with (a / "log").open("ab", buffering=0) as log:
        follower = subprocess.Popen(["tail", "-n+1", "-s.01", "-f", b / "log"], stdout=subprocess.PIPE)
        try:
            for number in range(300):
                line = b"%d %s\n" % (number, b"x" * (number * 7 % 900))
                log.write(line)
                if number % 3 == 0:
                    continue
                while (seen := follower.stdout.readline()) != line:
                    assert seen.startswith(b"%d x" % (number - 1)) or seen == b"%d \n" % (number - 1)
                assert b"\0" not in seen
        finally:
            follower.kill()
            follower.communicate()


def test_the_times_that_tools_set_outlast_the_flusher(pair, tmp_path):
    a, b = pair
    shell("head -c 100K /dev/urandom >old && touch -d @1000000000.123456789 old", tmp_path)
    shell("tar -cf t --format=posix old", tmp_path)
    shell(f"cp -p {tmp_path}/old copied; rsync -t {tmp_path}/old synced; tar -xpf {tmp_path}/t", a)
    with (a / "held").open("wb", buffering=0) as held, (a / "witness").open("wb", buffering=0) as witness:
        held.write(b"dirty")
        os.utime(held.fileno(), ns=(0, 1000000000_123456789))
        witness.write(b"dirty")
        wait_until(lambda: b'"cache_dirty_bytes": 0' in os.getxattr(a, "user.pfs.stats"), "the flusher")
    for mount in a, b:
        for name in "copied", "synced", "old", "held":
            assert (mount / name).stat().st_mtime_ns == 1000000000_123456789, name


def test_tar_sees_an_idle_tree_as_unchanged(pair):
    shell(f"cp -a {SOURCE} tree; truncate -s 3M tree/sparse; echo end >>tree/sparse", pair[0])
    for mount in pair:
        result = shell("tar --sparse -c tree | tar -xO tree/sparse | tail -c 4", mount, check=False)
        assert (result.returncode, result.stderr, result.stdout) == (0, "", "end\n")


def test_unlinking_while_listing_empties_a_directory_in_one_pass(pair):
    a, b = pair
    (a / "f").touch()
    (a / "d").mkdir()
    for number in range(10_000):
        os.link(a / "f", a / "d" / str(number)) if number % 100 == 0 else os.mknod(a / "d" / str(number))
    removed = [os.unlink(entry.path) for entry in os.scandir(b / "d")]
    assert len(removed) == 10_000
    assert os.listdir(a / "d") == []


def test_two_mounts_race_over_the_same_names(pair):
    loop = "for i in $(seq 100); do touch x; mv x y; rm y; done; true"
    racers = [
        subprocess.Popen(["bash", "-c", loop], cwd=mount, stderr=subprocess.PIPE, text=True) for mount in pair
    ]
    for racer in racers:
        errors = racer.communicate(timeout=150)[1].splitlines()
        # mv 9.1 reads a buffer that it never filled if `y` vanishes midway, on a local disk too.
        expected = "No such file or directory", "cannot overwrite directory 'y' with non-directory"
        expected += ("are the same file",)  # the other renamed it between this one's looks at `x` and `y`
        assert [line for line in errors if not line.endswith(expected)] == []


def test_the_calls_of_that_race_fail_only_with_enoent(pair):
    def race(mount):
        x, y = mount / "x", mount / "y"
        for step in (x.touch, x.touch, lambda: x.rename(y), y.lstat, y.unlink) * 100:
            with contextlib.suppress(FileNotFoundError):
                assert not stat.S_ISDIR(getattr(step(), "st_mode", 0))

    with ThreadPoolExecutor() as pool:
        list(pool.map(race, pair))


def test_git(pair, tmp_path):
    git = "git -c user.name=test -c user.email=test@example.invalid"
    shell(f"cp -r {SOURCE}/*.py . && git init -q && git add . && {git} commit -qm first", tmp_path)
    shell(
        f"git clone -q {tmp_path} r; cd r; ln -s utils.py link; git add link; {git} commit -qm link;"
        "git gc -q; git fsck --full",
        pair[0],
    )
    assert (
        shell("git status --porcelain; git fsck --full; git log --format=%s", pair[1] / "r")
        == "link\nfirst\n"
    )


def test_a_program_runs_from_the_mount(pair):
    shell("cp /bin/echo say", pair[0])
    assert shell("./say hello", pair[1]) == "hello\n"
    shell("cp /bin/basename say", pair[0])
    assert shell("./say /a/b", pair[1]) == "b\n"
