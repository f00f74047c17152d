"""The Python API against a real cluster. test_api_model.py compares its results with a local disk's."""

import array
import errno
import gc
import multiprocessing
import os
import random
import socket
import stat
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import PurePosixPath

import pytest
import trio

import pfsfuse
from pfsfuse.client.metadata.permissions import User
from tests.cluster import api_rig
from tests.cluster.api_rig import BLOCK, MIB, fails, load, store
from tests.harness import wait_until

connect, pfs, here = api_rig.connect, api_rig.pfs, api_rig.here


def run_python(program, *arguments):
    command = [sys.executable, "-c", program, *map(str, arguments)]
    result = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert (result.returncode, result.stderr) == (0, "")
    return result.stdout


def test_a_file_from_creation_to_deletion(pfs, here):
    began = time.time_ns()
    pfs.create(path := f"{here}/data", stripe_width=2)
    fd = pfs.open(path, "r+")
    assert pfs.write(fd, b"hello", offset=0).count == 5
    assert pfs.read(fd, 99, offset=0).data == b"hello"
    info = pfs.fstat(fd)
    assert (info.name, info.size, info.closed, info.is_file) == ("data", 5, 0, True)
    assert (info.recipe.stripe_width, len(info.recipe.servers), info.recipe.stripe_size) == (2, 2, MIB)
    pfs.close(fd)
    info = pfs.stat(path)
    assert began < info.created_ns < info.modified_ns < info.closed_ns < time.time_ns()
    assert info.modified == info.modified_ns / 10**9
    pfs.delete(path)
    assert pfs.listdir(here) == []


def test_every_client_sees_the_last_close_even_of_a_reader(pfs, connect, here):
    other, path = connect(), store(pfs, f"{here}/f", b"x")
    fd = pfs.open(path)
    before = pfs.fstat(fd)
    other.close(other.open(path))
    after = pfs.fstat(fd)
    assert after.closed_ns > before.closed_ns and after.modified_ns == before.modified_ns


def test_calls_without_an_offset_move_the_position(pfs, here):
    fd = pfs.open(store(pfs, f"{here}/f"), "r+")
    assert [pfs.write(fd, b"abc").offset, pfs.write(fd, b"X", 1).offset, pfs.write(fd, b"d").offset] == [
        0,
        1,
        3,
    ]
    assert (pfs.append(fd, b"ef").offset, pfs.read(fd).data, pfs.read(fd, 1).data) == (4, b"ef", b"")
    assert (pfs.seek(fd, -5, os.SEEK_END), pfs.read(fd, 2).data, pfs.seek(fd, 0, os.SEEK_CUR)) == (
        1,
        b"Xc",
        3,
    )
    pfs.write(fd, b"far", 5 << 30)
    assert (pfs.seek(fd, 0, os.SEEK_HOLE), pfs.seek(fd, BLOCK, os.SEEK_DATA)) == (BLOCK, 5 << 30)


def test_a_buffer_may_change_once_write_has_returned(pfs, connect, here):
    fd, buffer = pfs.open(store(pfs, f"{here}/f"), "r+"), bytearray(MIB)
    for n in range(12):
        buffer[:] = bytes([n]) * MIB
        pfs.write(fd, memoryview(buffer).toreadonly() if n % 2 else buffer)
    buffer.clear()  # which a view that the client had kept would forbid
    assert (
        pfs.write(fd, array.array("H", [0x6161])).count == pfs.write(fd, memoryview(b"b-c-")[::2]).count == 2
    )
    data = load(connect(), f"{here}/f")
    assert type(data) is bytes and data == b"".join(bytes([n]) * MIB for n in range(12)) + b"aabc"


def test_names_are_bytes_and_answers_are_spelled_like_the_question(pfs, here):
    pfs.symlink(b"\xfe", os.fsencode(here) + b"/\xff")
    pfs.create(PurePosixPath(here) / ("é" * 127 + "x"))
    assert pfs.listdir(os.fsencode(here)) == ["é".encode() * 127 + b"x", b"\xff"]
    assert pfs.listdir(here) == [entry.name for entry in pfs.scandir(here)] == ["é" * 127 + "x", "\udcff"]
    assert (pfs.readlink(f"{here}/\udcff"), pfs.readlink(os.fsencode(here) + b"/\xff")) == ("\udcfe", b"\xfe")


def test_a_listing_of_several_pages(pfs, connect, here):
    path, names = store(pfs, f"{here}/0000"), [f"{n:04}" for n in range(600)]
    for name in names[1:]:
        pfs.link(path, f"{here}/{name}")
    assert connect().listdir(here) == names


def test_links_and_dots_stay_below_the_root(pfs, here):
    store(pfs, f"{here}/f", b"data")
    pfs.symlink(f"{here}/f", f"{here}/absolute")
    pfs.symlink(f"../../../..{here}/absolute", f"{here}/climbing")
    pfs.symlink("/", f"{here}/root")
    assert load(pfs, f"/../{here}/root/{here}/climbing") == b"data"
    assert pfs.stat(f"{here}/root").ino == pfs.stat("/..").ino == pfs.stat(".").ino


def test_errors_name_their_paths(pfs, here):
    with fails(errno.ENOENT) as caught:
        pfs.rename(f"{here}/a", b"/b")
    assert (caught.type, caught.value.filename, caught.value.filename2) == (
        FileNotFoundError,
        f"{here}/a",
        b"/b",
    )
    fd = pfs.open(path := store(pfs, f"{here}/f"))
    with fails(errno.EBADF) as caught:
        pfs.write(fd, b"x")
    assert caught.value.filename == path


def test_bad_arguments_are_refused_and_the_client_goes_on(pfs, here):
    fd = pfs.open(path := store(pfs, f"{here}/f", b"kept"), "r+")
    for error, call in [
        (errno.EINVAL, lambda: pfs.create(f"{here}/g", stripe_width=4)),
        (errno.EINVAL, lambda: pfs.create(f"{here}/g", stripe_width=0)),
        (errno.EINVAL, lambda: pfs.create(f"{here}/g", replicas=1 << 70)),
        (errno.EINVAL, lambda: pfs.read(fd, 1, -1)),
        (errno.EINVAL, lambda: pfs.truncate(fd, -1)),
        (errno.EINVAL, lambda: pfs.utime(path, ns=(0, 1 << 70))),
        (errno.EINVAL, lambda: pfs.chown(path, 1 << 40, -1)),
        (errno.EFBIG, lambda: pfs.write(fd, b"x", 1 << 62)),
        (errno.ENAMETOOLONG, lambda: pfs.symlink("x" * 5000, f"{here}/g")),
        (errno.E2BIG, lambda: pfs.setxattr(path, "user.a", bytes(70_000))),
        (errno.ERANGE, lambda: pfs.setxattr(path, "user." + "a" * 5000, b"")),
        (errno.EEXIST, lambda: pfs.rename(path, path, replace=False)),
        (errno.EISDIR, lambda: pfs.open(here)),
        (errno.EBUSY, lambda: pfs.rmdir("/")),
        (errno.ENOENT, lambda: pfs.stat("")),
        (errno.EBADF, lambda: pfs.close(0)),
    ]:
        with fails(error):
            call()
    for kind, call in [
        (ValueError, lambda: pfs.open(path, "w")),
        (ValueError, lambda: pfs.open(path, truncate=True)),
        (ValueError, lambda: pfs.stat("a\0b")),
        (TypeError, lambda: pfs.write(fd, "text")),
        (TypeError, lambda: pfs.write(fd, 5)),
        (TypeError, lambda: pfs.read(fd, 1.5)),
    ]:
        with pytest.raises(kind):
            call()
    assert (pfs.listdir(here), pfs.read(fd).data) == (["f"], b"kept")


def test_a_time_that_was_set_outlasts_the_close(pfs, connect, here):
    fd = pfs.open(path := store(pfs, f"{here}/f"), "r+")
    pfs.write(fd, b"x")
    pfs.utime(path, (1, 2.5))
    pfs.close(fd)
    info = connect().stat(path)
    assert (info.accessed_ns, info.modified_ns) == (10**9, 2_500_000_000)


def test_a_mistake_in_the_configuration_or_an_absent_server_is_named(shared_cluster, tmp_path):
    with pytest.raises(pfsfuse.UserError, match="cache_size"):
        pfsfuse.connect(shared_cluster.config_path, cache_sise="4MiB")
    with socket.socket() as refusing:
        refusing.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{refusing.getsockname()[1]}"
        real = str(shared_cluster.config.metadata_servers[0].address)
        (tmp_path / "pfs.toml").write_text(shared_cluster.config_path.read_text().replace(real, address))
        with pytest.raises(OSError, match=address):
            pfsfuse.connect(tmp_path / "pfs.toml")


def test_disconnecting_closes_what_is_open(pfs, connect, here):
    with connect() as writer:
        writer.write(writer.open(store(pfs, f"{here}/f"), "r+"), b"unclosed")
    with fails(errno.ENOTCONN):
        writer.listdir("/")
    assert load(pfs, f"{here}/f") == b"unclosed"


def test_a_client_that_is_dropped_ends_its_thread(shared_cluster):
    before = set(threading.enumerate())
    client = pfsfuse.connect(shared_cluster.config_path)
    (thread,) = (thread for thread in set(threading.enumerate()) - before if thread.name == "pfsfuse")
    del client
    gc.collect()
    wait_until(lambda: not thread.is_alive(), "the thread to end")


def test_a_program_that_just_ends_loses_nothing(shared_cluster, pfs, here):
    program = """
import sys, pfsfuse.protocol
assert "trio" not in sys.modules
pfs = pfsfuse.connect(sys.argv[1])
pfs.write(pfs.open(sys.argv[2], "r+"), b"unclosed")
"""
    run_python(program, shared_cluster.config_path, store(pfs, f"{here}/f"))
    assert load(pfs, f"{here}/f") == b"unclosed"


def test_a_forked_child_connects_anew_and_leaves_the_parent_alone(shared_cluster, pfs, here):
    program = """
import os, sys, warnings, pfsfuse
warnings.simplefilter("ignore", DeprecationWarning)
with pfsfuse.connect(sys.argv[1]) as pfs:
    fd = pfs.open(sys.argv[2], "r+")
    pfs.append(fd, b"before ")
    if not os.fork():
        pfs.append(pfs.open(sys.argv[2], "r+"), b"child ")
        try:
            pfs.append(fd, b"wrong ")
        except OSError as error:
            print(error.errno)
        sys.exit()
    assert os.wait()[1] == 0
    pfs.append(fd, b"after")
"""
    assert run_python(program, shared_cluster.config_path, store(pfs, f"{here}/f")) == f"{errno.EBADF}\n"
    assert load(pfs, f"{here}/f") == b"before child after"


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_child_of_multiprocessing_loses_nothing(pfs, here):
    path = store(pfs, f"{here}/f")
    child = multiprocessing.get_context("fork").Process(
        target=lambda: pfs.write(pfs.open(path, "r+"), b"child")
    )
    child.start()
    child.join(60)
    assert (child.exitcode, load(pfs, path)) == (0, b"child")


def test_an_interrupted_call_leaves_the_client_usable(shared_cluster, pfs, here):
    program = """
import os, signal, sys, pfsfuse
with pfsfuse.connect(sys.argv[1]) as pfs:
    signal.signal(signal.SIGALRM, signal.default_int_handler)
    os.kill(int(sys.argv[2]), signal.SIGSTOP)
    try:
        signal.setitimer(signal.ITIMER_REAL, 0.2)
        pfs.stat("/absent")
    except KeyboardInterrupt:
        print("interrupted")
    finally:
        os.kill(int(sys.argv[2]), signal.SIGCONT)
    print(pfs.listdir(sys.argv[3]))
"""
    output = run_python(program, shared_cluster.config_path, shared_cluster.pid("metadata"), here)
    assert output == "interrupted\n[]\n"


def test_threads_share_descriptors_and_clients_share_the_end(pfs, connect, here):
    records = [b"%07d\n" % n * 1000 for n in range(120)]
    shared = pfs.open(store(pfs, f"{here}/written"), "r+")
    log = store(pfs, f"{here}/log")
    logs = [(client, client.open(log, "r+")) for client in (pfs, connect())]

    def work(n):
        pfs.write(shared, records[n])
        client, fd = logs[n % 2]
        client.append(fd, records[n])

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(work, range(len(records))))
    for data in load(pfs, f"{here}/written"), load(pfs, log):
        assert sorted(data[at : at + 8000] for at in range(0, len(data), 8000)) == records


async def test_the_trio_client_serves_tasks_side_by_side(shared_cluster, here):
    data = random.Random(1).randbytes(6 * MIB)
    async with pfsfuse.connect_async(shared_cluster.config_path, cache_size="256KiB") as pfs:
        await pfs.create(f"{here}/f")
        fd = await pfs.open(f"{here}/f", "r+")
        async with trio.open_nursery() as nursery:
            for at in range(0, len(data), 500_000):
                nursery.start_soon(pfs.write, fd, data[at : at + 500_000], at)
        assert (await pfs.read(fd)).data == data
    with fails(errno.ENOTCONN):
        await pfs.counters()


def test_open_close_consistency_shows_changes_at_close(pfs, connect, here, tmp_path):
    cached, path = connect(consistency="open-close", cache_dir=tmp_path), store(pfs, f"{here}/f", b"first")
    reading, writing = cached.open(path), cached.open(path, "r+", truncate=True)
    assert cached.read(reading, 2) == pfsfuse.ReadResult(b"fi", cache_hit=False)
    cached.append(writing, b"the second")
    assert (cached.fstat(writing).size, cached.fstat(reading).size, load(pfs, path)) == (10, 5, b"first")
    cached.close(writing)
    assert (load(pfs, path), cached.read(reading).data) == (b"the second", b"rst")
    assert cached.read(cached.open(path)) == pfsfuse.ReadResult(b"the second", cache_hit=True)


@pytest.fixture
def users(connect, monkeypatch):
    """Clients for root, then for Ann and Bob, who share the group 50."""

    def connect_as(user):
        with monkeypatch.context() as patch:
            patch.setattr(User, "current", lambda: user)
            return connect()

    return map(connect_as, [User(0, 0), User(1001, 1001, frozenset({50})), User(1002, 1002, frozenset({50}))])


def test_modes_and_groups_decide_access(users, here):
    root, ann, bob = users
    root.chown(here, 1001, -1)
    root.chmod(here, 0o755)
    path = store(ann, f"{here}/f", b"x", mode=0o600)
    for call in (
        lambda: bob.open(path),
        lambda: bob.truncate(path, 0),
        lambda: bob.getxattr(path, "user.a"),
        lambda: bob.utime(path),
        lambda: bob.create(f"{here}/g"),
        lambda: bob.link(path, f"{here}/g"),
        lambda: bob.rename(path, f"{here}/g"),
        lambda: bob.delete(path),
    ):
        with fails(errno.EACCES):
            call()
    for call in (
        lambda: bob.chmod(path, 0o777),
        lambda: bob.utime(path, (0, 0)),
        lambda: ann.chown(path, 1002, -1),
        lambda: ann.chown(path, -1, 51),
        lambda: ann.setxattr(path, "trusted.a", b""),
    ):
        with fails(errno.EPERM):
            call()
    ann.chown(path, -1, 50)
    ann.chmod(path, 0o640)
    assert load(bob, path) == b"x"
    with fails(errno.EACCES):
        bob.open(path, "r+")
    ann.chmod(here, 0o744)
    assert bob.listdir(here) == ["f"]
    with fails(errno.EACCES):
        bob.stat(path)


def test_sticky_directories_and_setuid_files(users, here):
    root, ann, bob = users
    root.chown(here, 0, 0)
    root.chmod(here, 0o1777)
    anns, bobs = store(ann, f"{here}/a"), store(bob, f"{here}/b")
    for call in (
        lambda: bob.delete(anns),
        lambda: bob.rename(anns, f"{here}/c"),
        lambda: bob.rename(bobs, anns),
    ):
        with fails(errno.EPERM):
            call()
    ann.chmod(anns, 0o6777)
    bob.write(bob.open(anns, "r+"), b"x")
    assert stat.S_IMODE(ann.stat(anns).mode) == 0o777
    ann.delete(anns)
    root.delete(bobs)
