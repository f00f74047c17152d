"""A mount outlives its daemon: one that is killed, and one that `pfs remount` replaces."""

import contextlib
import errno
import fcntl
import os
import resource
import signal
import tempfile
from pathlib import Path

import pytest

from pfsfuse.mount.supervisor.process import MAX_QUICK_DEATHS
from tests.faults.common import BLOCK, CREATE, status_of
from tests.harness import DAEMON_DEATHS, EXIT_TIMEOUT_S, is_mounted, pfs, refusal, wait_until
from tests.mount.tools import counters, python

CLUSTER_SETTINGS = {"stripe_size": "64KiB"}
KILLS = int(os.environ.get("PFS_DAEMON_KILLS", 2))
NO_WAIT = fcntl.LOCK_EX | fcntl.LOCK_NB
# Leaves as descriptor 77 a file whose creation was answered while the server was stopped. One program does
# all of it, since changes are answered early only while they follow each other closely.
EARLY_CREATE = """
import os, signal
for _ in range(10):
    os.mkdir(f"{top}/busy"), os.listdir(top), os.rmdir(f"{top}/busy")
os.statvfs(top)
os.kill(server, signal.SIGSTOP)
os.dup2(os.open(f"{top}/early", os.O_CREAT | os.O_WRONLY), 77)
"""
EARLY_CHMOD = """
import os, signal
for _ in range(10):
    os.mkdir(f"{top}/busy"), os.listdir(top), os.rmdir(f"{top}/busy")
os.mkdir(f"{top}/private", 0o755)
os.statvfs(top)
os.kill(server, signal.SIGSTOP)
os.chmod(f"{top}/private", 0o700)
"""
# The last change is still held back in the socket, to share a packet, when its daemon stops for good.
LAST_CHANGE = """
import os, signal
for _ in range(10):
    os.mkdir(f"{top}/busy"), os.listdir(top), os.rmdir(f"{top}/busy")
os.mkdir(f"{top}/private", 0o755), os.chmod(f"{top}/private", 0o700)
os.kill(daemon, signal.SIGSTOP)
"""
MAPPER = """
    import mmap, os, sys
    memory = mmap.mmap(os.open(sys.argv[1], os.O_RDWR), 0)
    for line in sys.stdin:
        try:
            print(eval(line))
        except OSError as error:
            print(error.errno)
"""


@pytest.fixture
def mount(shared_cluster, shared_mounts):
    """The first mount of `pair`, whose daemon the test may kill."""
    shared_cluster.expect_log(*DAEMON_DEATHS)
    return shared_mounts[0]


def ask(process, expression):
    print(expression, file=process.stdin, flush=True)
    return process.stdout.readline().strip()


def test_what_programs_hold_outlives_a_killed_daemon(shared_cluster, mount, pair, programs):
    here, there = pair
    user, rival, waiter = programs(), programs(), programs()
    (here / "cwd").mkdir()
    for name in "read", "cached", "flock", "ranges", "dirty", "mapped":
        (here / name).write_bytes(b"old".ljust(2 * BLOCK, b"."))
    names = {f"entry-{number:04}" for number in range(300)}
    for name in names:
        (here / "cwd" / name).touch()
    user(os.chdir, here / "cwd")
    files = {name: user(os.open, here / name, os.O_RDWR) for name in ("read", "flock", "ranges", "dirty")}
    unlinked = user(os.open, here / "unlinked", CREATE)
    user(os.write, unlinked, b"nameless")
    user(os.fsync, unlinked)
    user(os.unlink, here / "unlinked")
    assert user(os.read, files["read"], 2) == b"ol" and (here / "cached").read_bytes().startswith(b"old")
    user(fcntl.flock, files["flock"], fcntl.LOCK_EX)
    user(fcntl.lockf, files["ranges"], fcntl.LOCK_EX, 10, 10)
    rivals = {name: rival(os.open, there / name, os.O_RDWR) for name in ("flock", "ranges")}
    rival(fcntl.lockf, rivals["ranges"], fcntl.LOCK_EX, 10, 50)
    waiter.start(fcntl.lockf, waiter(os.open, here / "ranges", os.O_RDWR), fcntl.LOCK_EX, 10, 50)
    user(os.write, files["dirty"], b"dies with the daemon")
    before = (there / "cached").stat()

    with python(MAPPER, here / "mapped") as mapper:
        ask(mapper, "memory.write(b'new')")
        assert ask(mapper, f"next(listing := os.scandir({str(here / 'cwd')!r})).name") in names
        mount.kill_daemon()
        with (there / "cached").open("r+b") as file:  # it waits for the dead daemon's token
            file.write(b"new")
        os.utime(there / "cached", ns=(before.st_atime_ns, before.st_mtime_ns))  # no hint for the kernel
        assert (here / "cached").read_bytes().startswith(b"new")
        assert ask(mapper, "memory.write(b'er'), memory.flush()") == "(2, None)"
        assert ask(mapper, "len({entry.name for entry in listing})") == str(len(names) - 1)
    assert (there / "mapped").read_bytes().startswith(b"newer.")

    assert set(user(os.listdir)) == names and user(os.getcwd) == str(here / "cwd")
    assert user(os.read, files["read"], 2) == b"d."
    user(os.write, unlinked, b" still")
    assert user(os.pread, unlinked, 100, 0) == b"nameless still"
    assert user.errno_of(os.write, files["dirty"], b"more") == errno.EIO
    assert user.errno_of(os.fsync, files["dirty"]) == errno.EIO
    assert (here / "dirty").read_bytes() == (there / "dirty").read_bytes() == b"old".ljust(2 * BLOCK, b".")
    user(os.pwrite, files["dirty"], b"again", 0)
    user(os.close, files["dirty"])

    mount.kill_daemon()  # what a successor has inherited, it passes on
    user(os.fsync, files["read"])
    assert rival.errno_of(fcntl.flock, rivals["flock"], NO_WAIT) == errno.EAGAIN
    assert rival.errno_of(fcntl.lockf, rivals["ranges"], NO_WAIT, 1, 19) == errno.EAGAIN
    assert not waiter.finishes_within(0)
    rival(fcntl.lockf, rivals["ranges"], fcntl.LOCK_UN)
    waiter.result()
    for name in "flock", "ranges":
        user(os.close, files[name])
    rival(fcntl.flock, rivals["flock"], fcntl.LOCK_EX)
    rival(fcntl.lockf, rivals["ranges"], NO_WAIT, 1, 19)
    assert sum(str(mount) in client.name for client in status_of(shared_cluster).clients) == 1


def test_the_file_that_a_dead_daemon_wrote_is_fenced(shared_cluster, mount, pair, programs):
    user = programs()
    descriptor = user(os.open, pair[0] / "file", CREATE)
    user(os.write, descriptor, b"kept")
    user(os.fsync, descriptor)
    stored = lambda: sum(path.stat().st_size for path in shared_cluster.directory.glob("*/objects/*/*"))  # noqa: E731
    before = stored()
    user(os.write, descriptor, b"x" * 128 * BLOCK)  # far more than the cache holds
    wait_until(lambda: stored() > before + 32 * BLOCK, "the file servers to have bytes past the size")
    mount.kill_daemon()
    assert user.errno_of(os.fsync, descriptor) == errno.EIO
    user(os.pwrite, descriptor, b"!", BLOCK + 5)
    user(os.close, descriptor)
    for directory in pair:
        assert (directory / "file").read_bytes() == b"kept".ljust(BLOCK + 5, b"\0") + b"!"


def test_a_repeated_change_takes_effect_once(shared_cluster, shared_mounts, programs):
    """The server is frozen, so each change is in its socket, unanswered, when the daemon dies."""
    shared_cluster.expect_log(*DAEMON_DEATHS)
    mount = shared_cluster.mount("dirsync")
    top = Path(tempfile.mkdtemp(dir=mount))
    changes = {
        "mkdir": (os.mkdir, "new"),
        "create": (os.open, "new", CREATE | os.O_EXCL, 0o444),
        "symlink": (os.symlink, "target", "new"),
        "link": (os.link, "old", "new"),
        "rename": (os.rename, "old", "new"),
        "unlink": (os.unlink, "old"),
        "setxattr": (os.setxattr, "old", "user.key", b"value", os.XATTR_CREATE),
    }
    users = {name: programs() for name in changes}
    for name, user in users.items():
        (top / name).mkdir()
        (top / name / "old").touch()
        user(os.chdir, top / name)
        user(os.listdir)
    requests = lambda: int(pfs("stats", mount).stdout.partition("metadata_requests")[2].split()[0])  # noqa: E731
    before = requests()
    shared_cluster.freeze("metadata")
    try:
        for name, user in users.items():
            user.start(*changes[name])
        wait_until(lambda: requests() >= before + len(changes), "the daemon to send the changes")
        mount.kill_daemon()
    finally:
        shared_cluster.thaw("metadata")
    results = {name: user.result() for name, user in users.items()}
    users["create"](os.write, results["create"], b"through the repeated open")
    users["create"](os.close, results["create"])
    there = shared_mounts[1] / top.name
    left = {name: "+".join(sorted(os.listdir(there / name))) for name in changes}
    assert left == dict.fromkeys(changes, "new+old") | {"rename": "new", "unlink": "", "setxattr": "old"}
    assert (there / "create/new").read_bytes() == b"through the repeated open"
    shared_cluster.check_logs()


def test_a_change_takes_effect_once_though_its_request_outlasts_a_renewal(make_cluster, programs):
    """The rename is made, and waits for a frozen mount to follow it, when its daemon dies."""
    cluster = make_cluster(servers=1, lease="6s")
    cluster.expect_log(*DAEMON_DEATHS)
    mount, other, user = cluster.mount("dirsync"), cluster.mount(), programs()
    count = lambda name: status_of(cluster).counters.get(name, 0)  # noqa: E731
    (mount / "first").mkdir()
    (other / "first").stat()
    (mount / "first").rename(mount / "old")  # the other mount still holds it, but with no token
    for _ in range(100):  # the server forgets replies only many at a time
        os.statvfs(mount.path)
    moves, frozen = count("AnnounceMove"), other.daemon
    frozen.freeze()
    try:
        user.start(os.rename, mount / "old", mount / "new")
        wait_until(lambda: count("AnnounceMove") > moves, "the rename to be made")
        renewals = count("Renew")
        wait_until(lambda: count("Renew") > renewals, "a renewal")
        mount.kill_daemon()
    finally:
        frozen.thaw()
    user.result()
    assert os.listdir(other.path) == ["new"]


def test_a_repeated_append_lands_once(shared_cluster, mount, pair, programs):
    """It is committed, and waits for a file server's disk, when the daemon dies."""
    user = programs()
    log = user(os.open, pair[0] / "log", os.O_WRONLY | os.O_CREAT | os.O_APPEND | os.O_DSYNC)
    user(os.write, log, bytes(BLOCK))
    layout = pfs("layout", "--json", pair[0] / "log").stdout
    first_server = min(shared_cluster.file_servers, key=layout.index)
    commits = lambda: status_of(shared_cluster).counters.get("Commit", 0)  # noqa: E731
    before = commits()
    shared_cluster.freeze(first_server)  # the append goes to the second
    try:
        user.start(os.write, log, b"once")
        wait_until(lambda: commits() > before, "the append to be committed")
        mount.kill_daemon()
    finally:
        shared_cluster.thaw(first_server)
    assert user.result() == 4
    assert (pair[1] / "log").read_bytes() == bytes(BLOCK) + b"once"


def test_locks_stay_when_the_metadata_server_dies_too(shared_cluster, mount, pair, programs):
    user, rival = programs(), programs()
    descriptor = user(os.open, pair[0] / "file", CREATE)
    user(os.write, descriptor, b"nameless")
    user(os.fsync, descriptor)
    user(fcntl.flock, descriptor, fcntl.LOCK_EX)
    rivals = rival(os.open, pair[1] / "file", os.O_RDWR)
    shared_cluster.kill("metadata")
    mount.kill_daemon()
    shared_cluster.restart("metadata")
    assert user(os.pread, descriptor, 100, 0) == b"nameless"
    assert rival.errno_of(fcntl.flock, rivals, NO_WAIT) == errno.EAGAIN
    user(os.fsync, descriptor)


def test_a_successor_that_is_too_late_shows_and_writes_nothing_stale(shared_cluster, mount, pair, programs):
    shared_cluster.expect_log("was evicted", "lease ran out", "stores into a mapping")
    here, there = pair
    user = programs()
    for name in "mapped", "read", "locked":
        (there / name).write_bytes(b"old".ljust(16 * BLOCK))
    read, locked = user(os.open, here / "read", os.O_RDONLY), user(os.open, here / "locked", os.O_RDWR)
    assert user(os.pread, read, 16 * BLOCK, 0).startswith(b"old")
    user(fcntl.flock, locked, fcntl.LOCK_EX)
    before, supervisor = (there / "read").stat(), mount.supervisor
    with python(MAPPER, here / "mapped") as mapper:
        ask(mapper, "memory.write(b'bad')")
        supervisor.freeze()
        try:
            mount.kill_daemon()
            pfs("evict", shared_cluster.config_path, *clients_of(shared_cluster, mount))
            for name in "mapped", "read":
                with (there / name).open("r+b") as file:
                    file.write(b"new")
            os.utime(there / "read", ns=(before.st_atime_ns, before.st_mtime_ns))  # no hint for the kernel
        finally:
            supervisor.thaw()
        wait_until(lambda: clients_of(shared_cluster, mount), "the successor to join")
        assert (here / "read").read_bytes().startswith(b"new") and user(os.pread, read, 3, 0) == b"new"
        assert ask(mapper, "memory.flush()") == str(errno.EIO)
    assert user.errno_of(os.write, locked, b"unguarded") == errno.EIO
    assert (there / "mapped").read_bytes().startswith(b"new")


def test_what_a_successor_cannot_save_it_reports(make_cluster, programs):
    """The server dies with changes that it has not read, and stays away for longer than `io_timeout`."""
    cluster = make_cluster(servers=1, io_timeout="4s")
    cluster.expect_log(*DAEMON_DEATHS, "did not outlive", "never reached the server", "calls fail with EIO")
    cluster.expect_log("its locks were lost")
    mount, user, other = cluster.mount(), programs(), programs()
    locked = user(os.open, mount / "locked", CREATE)
    user(fcntl.flock, locked, fcntl.LOCK_EX)
    directory = user(os.open, mount.path, os.O_RDONLY)
    user(exec, EARLY_CREATE, {"top": str(mount), "server": cluster.pid("metadata")})
    cluster.kill("metadata")
    mount.kill_daemon()

    other.start(os.mkdir, mount / "interrupted")
    wait_until(other.is_waiting_for_a_mount, "the call to wait")
    other.interrupt()
    with pytest.raises(InterruptedError):
        other.result()
    assert other.errno_of(os.mkdir, mount / "refused") == errno.EIO
    cluster.restart("metadata")
    wait_until(lambda: "has taken over" in mount.log.read_text(), "the takeover")

    assert user.errno_of(os.write, 77, b"x") == user.errno_of(os.close, 77) == errno.EIO
    assert user.errno_of(os.fsync, directory) == user.errno_of(os.write, locked, b"x") == errno.EIO
    assert user(os.listdir, mount.path) == ["locked"]
    other(fcntl.flock, other(os.open, mount / "locked", os.O_RDWR), NO_WAIT)


def test_changes_that_wait_in_the_socket_outlive_their_daemon(mount, pair, programs):
    user = programs()
    directory = user(os.open, pair[0], os.O_RDONLY)
    user(exec, LAST_CHANGE, {"top": str(pair[0]), "daemon": mount.pid})
    mount.kill_daemon()
    user(os.fsync, directory)
    assert (pair[1] / "private").stat().st_mode & 0o777 == 0o700


def test_a_lost_change_of_attributes_is_reported_too(make_cluster, programs):
    cluster = make_cluster(servers=1)
    cluster.expect_log(*DAEMON_DEATHS, "never reached the server")
    mount, user = cluster.mount(), programs()
    directory = user(os.open, mount.path, os.O_RDONLY)
    user(exec, EARLY_CHMOD, {"top": str(mount), "server": cluster.pid("metadata")})
    cluster.kill("metadata")
    mount.kill_daemon()
    cluster.restart("metadata")
    assert user(os.stat, mount / "private").st_mode & 0o777 == 0o755
    assert user.errno_of(os.fsync, directory) == errno.EIO


def test_remount_loses_nothing_under_a_running_program(shared_cluster, shared_mounts, pair):
    here, there = pair
    (here / "mapped").write_bytes(bytes(BLOCK))
    program = """
        import fcntl, mmap, os, select, sys
        os.chdir(sys.argv[1])
        log = os.open("log", os.O_WRONLY | os.O_CREAT | os.O_APPEND)
        memory = mmap.mmap(os.open("mapped", os.O_RDWR), 0)
        fcntl.flock(log, fcntl.LOCK_EX)
        print("started")
        count = 0
        while not select.select([0], [], [], 0.002)[0]:
            os.write(log, b"%d\\n" % count)
            memory[count] = 1
            os.mkdir(f"new-{count}")
            os.rename(f"new-{count}", f"done-{count}")
            count += 1
        memory.flush()
        os.close(log)
        print(count)
    """
    old = shared_mounts[0].pid
    with python(program, here) as process:
        assert process.stdout.readline() == "started\n"
        said = pfs("remount", here).stdout
        assert f"process {shared_mounts[0].pid} now serves" in said and shared_mounts[0].pid != old
        with (there / "log").open() as file, pytest.raises(BlockingIOError):
            fcntl.flock(file, NO_WAIT)
        count = int(ask(process, "stop"))
    assert (there / "log").read_text().split() == [str(number) for number in range(count)]
    assert (there / "mapped").read_bytes() == b"\1" * count + bytes(BLOCK - count)
    assert set(os.listdir(there)) == {"log", "mapped", *(f"done-{number}" for number in range(count))}


def test_the_old_daemon_goes_on_if_the_new_one_cannot_start(shared_cluster, shared_mounts, pair, tmp_path):
    assert "not in a pfsfuse mount" in refusal("remount", tmp_path)
    config, old = shared_cluster.config_path, shared_mounts[0].pid
    text, cluster = config.read_text(), shared_cluster.config.cluster
    config.write_text(f"cache_sise = 1\n{text}")
    try:
        assert "unknown key 'cache_sise'" in refusal("remount", shared_mounts[0])
        config.write_text(text.replace(cluster, "other"))
        assert "another cluster" in refusal("remount", shared_mounts[0])
    finally:
        config.write_text(text)
    (pair[0] / "file").touch()
    assert shared_mounts[0].pid == old


def test_a_daemon_that_keeps_dying_is_given_up(shared_cluster, programs):
    shared_cluster.expect_log(*DAEMON_DEATHS, "giving up the mount")
    mount, user = shared_cluster.mount(), programs()
    supervisor = mount.supervisor
    for _ in range(MAX_QUICK_DEATHS):
        mount.kill_daemon()
    assert supervisor.exits_within(EXIT_TIMEOUT_S)
    assert user.errno_of(os.listdir, mount.path) == errno.ENOTCONN
    assert f"run fusermount3 -uz {mount}" in mount.log.read_text()
    for client in clients_of(shared_cluster, mount):
        pfs("evict", shared_cluster.config_path, client)
    shared_cluster.expect_log("was evicted")
    shared_cluster.check_logs()


def test_the_supervisor_tries_again_if_it_cannot_start_a_daemon(shared_cluster, programs):
    shared_cluster.expect_log(*DAEMON_DEATHS, "cannot start a daemon")
    mount, user = shared_cluster.mount(), programs()
    supervisor = mount.supervisor.pid
    limits = resource.prlimit(supervisor, resource.RLIMIT_NOFILE)
    resource.prlimit(supervisor, resource.RLIMIT_NOFILE, (3, limits[1]))
    os.kill(mount.pid, signal.SIGKILL)
    wait_until(lambda: "cannot start a daemon" in mount.log.read_text(), "the first try")
    resource.prlimit(supervisor, resource.RLIMIT_NOFILE, limits)
    user(os.listdir, mount.path)
    shared_cluster.check_logs()


def clients_of(cluster, mount):
    return [client.client for client in status_of(cluster).clients if client.name.endswith(f" {mount}")]


@pytest.mark.parametrize("how", ["fusermount3", "supervisor"])
def test_a_successor_is_ended_like_a_first_daemon(shared_cluster, shared_mounts, how):
    mount = shared_cluster.mount()
    pfs("remount", mount)
    supervisor, daemon = mount.supervisor, mount.daemon
    if how == "supervisor":
        supervisor.send(signal.SIGTERM)
    else:
        mount.unmount()
    assert supervisor.exits_within(EXIT_TIMEOUT_S) and daemon.exits_within(0)
    assert not is_mounted(mount.path) and not clients_of(shared_cluster, mount)


def test_in_the_open_to_close_mode_only_open_files_are_lost(shared_cluster, pair, programs, tmp_path):
    shared_cluster.expect_log(*DAEMON_DEATHS, "did not outlive the last daemon")
    mount, user = shared_cluster.mount(f"consistency=open-close,cache_dir={tmp_path}"), programs()
    user(os.chdir, mount / pair[0].name)
    user(Path.write_bytes, Path("file"), b"published")
    descriptor = user(os.open, "file", os.O_RDWR)
    user(os.write, descriptor, b"not")
    assert "close them first" in refusal("remount", mount)
    mount.kill_daemon()
    assert user(Path.read_bytes, Path("file")) == b"published"
    assert user.errno_of(os.fsync, descriptor) == user.errno_of(os.close, descriptor) == errno.EIO
    user(Path.write_bytes, Path("file"), b"again")
    assert (pair[1] / "file").read_bytes() == b"again"


def test_no_change_of_a_name_fails_or_is_lost_while_daemons_die(shared_cluster, mount, pair):
    """One writer is alone in its directory and is answered early. Two share theirs, and a mapped file."""
    program = """
        import mmap, os, select, sys
        os.chdir(sys.argv[1])
        me, slot, count = sys.argv[2], int(sys.argv[3]), 0
        memory = mmap.mmap(os.open("../mapped", os.O_RDWR), 0)
        while not select.select([0], [], [], 0)[0]:
            os.mkdir(f"{me}-new")
            os.close(os.open(f"{me}-new/file", os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o444))
            os.link(f"{me}-new/file", f"{me}-link")
            os.rename(f"{me}-link", f"{me}-{count}")
            os.unlink(f"{me}-new/file")
            os.rmdir(f"{me}-new")
            memory[slot] = count % 256
            count += 1
        print(count)
    """
    here, there = pair
    (here / "mapped").write_bytes(bytes(BLOCK))
    places = {"a": here / "alone", "b": here / "shared", "c": there / "shared"}
    (here / "alone").mkdir()
    (here / "shared").mkdir()
    with contextlib.ExitStack() as stack:
        writers = {
            name: stack.enter_context(python(program, place, name, slot))
            for slot, (name, place) in enumerate(places.items())
        }
        has_ended = lambda: any(writer.poll() is not None for writer in writers.values())  # noqa: E731
        for _ in range(KILLS):
            goal = counters(mount).get("kernel_rmdir", 0) + 10
            wait_until(lambda goal=goal: counters(mount)["kernel_rmdir"] > goal or has_ended(), "changes", 30)
            mount.kill_daemon()
        counts = {name: int(ask(writer, "stop")) for name, writer in writers.items()}
    made = {f"{name}-{number}" for name, count in counts.items() for number in range(count)}
    assert {*os.listdir(there / "alone"), *os.listdir(there / "shared")} == made
