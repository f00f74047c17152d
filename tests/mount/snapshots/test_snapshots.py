"""What a snapshot holds, how it is reached, and who may take one."""

import errno
import mmap
import os
import shutil
import threading
import time
from pathlib import Path

import pytest

from tests.cluster.api_rig import BLOCK, MIB, fails, load
from tests.gateway.harness import gateway_process
from tests.harness import wait_until
from tests.mount.tools import NOBODY, Counted, shell
from tests.snapshots import VARIED_TREE, connect_as_nobody, describe, exchange, rows_by_table, store, stored


def test_it_keeps_everything_as_it_was_whatever_follows(shared_cluster, pair, client, here):
    a, b = pair
    shell(VARIED_TREE, a)
    before = describe(a)
    assert not (b / ".snapshots").exists() and not (b / ".snapshots").exists()  # the kernel now knows that
    client.create_snapshot(here, "first")
    assert describe(b / ".snapshots/first") == before
    shell(
        """
        echo more >>plain; chown 5:6 plain; chmod 600 plain; setfattr -n user.colour -v red plain
        setfacl -b guarded; setfacl -k directory; setfattr -x user.note directory; rm directory/link
        fallocate -p -o 100k -l 1M large; truncate -s 70000 large; truncate -s 3M large
        dd if=/dev/urandom of=sparse bs=4k seek=300 count=1 conv=notrunc status=none
        ln -sfn elsewhere symlink; mv directory moved; mkdir directory; : >guarded; touch new
        """,
        b,
    )
    changed = describe(a)
    client.create_snapshot(here, "second")
    shell("rm -r ./*", a)
    for mount in pair:
        assert describe(mount / ".snapshots/first") == before
        assert describe(mount / ".snapshots/second") == changed
    assert load(client, f"{here}/.snapshots/first/large") == before["large"].content
    with gateway_process(shared_cluster.config_path) as gateway:
        assert gateway.get(f"{a.name}/.snapshots/first/large").body == before["large"].content
        assert gateway.put(f"{a.name}/.snapshots/first/large", b"new").status == 403
    client.delete_snapshot(here, "second")
    shell("cp -a .snapshots/first restored", b)
    for name, seen in describe(a / "restored").items():
        assert seen._replace(data_spans=[]) == before[name]._replace(data_spans=[]), name


def test_it_has_the_unclosed_and_mapped_writes_of_every_mount(pair, client, here):
    a, b = pair
    (a / "mapped").write_bytes(bytes(3 * BLOCK))
    with (
        (a / "small").open("wb", buffering=0) as small,
        (b / "stream").open("wb", buffering=0) as stream,
        (b / "mapped").open("r+b") as file,
        mmap.mmap(file.fileno(), 0) as mapping,
    ):
        for number in range(1, 4):
            small.write(b"%d" % number)
            stream.write(bytes([number]) * (3 * MIB + 1))
            store(mapping, BLOCK, bytes([number]))
            (a / f"directory-{number}").mkdir()
            client.create_snapshot(here, str(number))
        small.write(b"late")
        store(mapping, BLOCK, b"\x09")
    for number in range(1, 4):
        for snapshot in (mount / ".snapshots" / str(number) for mount in pair):
            assert (snapshot / "small").read_bytes() == b"123"[:number]
            parts = (bytes([part]) * (3 * MIB + 1) for part in range(1, number + 1))
            assert (snapshot / "stream").read_bytes() == b"".join(parts)
            assert (snapshot / "mapped").read_bytes()[BLOCK] == number
            assert len(list(snapshot.glob("directory-*"))) == number
    assert ((a / "mapped").read_bytes()[BLOCK], (b / "small").read_bytes()) == (9, b"123late")


def test_it_is_of_one_instant_while_two_mounts_write(pair, client, here):
    """A counter goes to a file on one mount and then to a file on the other, so the first is never behind."""
    stopping, done = threading.Event(), [0]

    def count(files):
        while not stopping.is_set():
            for file in files:
                os.pwrite(file.fileno(), b"%12d" % (done[0] + 1), 0)
            done[0] += 1

    with (pair[0] / "first").open("wb") as first, (pair[1] / "second").open("wb") as second:
        counter = threading.Thread(target=count, args=([first, second],))
        counter.start()
        try:
            bounds = []
            for number in range(12):
                wait_until(lambda least=done[0] + 2: done[0] > least, "the counter to go on")
                least = done[0]
                client.create_snapshot(here, str(number))
                bounds.append((least, done[0] + 1))
        finally:
            stopping.set()
            counter.join()
    for number, (least, most) in enumerate(bounds):
        one, two = (
            int((pair[0] / f".snapshots/{number}/{name}").read_text()) for name in ("first", "second")
        )
        assert least <= two <= one <= min(two + 1, most)


def test_taking_one_copies_no_rows_and_no_data(shared_cluster, pair, client, here):
    for number in range(50):
        (pair[0] / str(number)).write_text("data")
    rows, written = rows_by_table(shared_cluster), stored(shared_cluster, "written_bytes")
    client.create_snapshot(here, "s")
    added = rows_by_table(shared_cluster) - rows
    assert added["snapshots"] == 1 and added.total() <= 3
    assert stored(shared_cluster, "written_bytes") == written


def test_every_change_gives_erofs(pair, client, here):
    a, b = pair
    shell("mkdir empty; echo data >file; setfattr -n user.a -v 1 file; ln -s file symlink", a)
    client.create_snapshot(here, "s")
    (a / "live").write_text("live")
    listing, top = b / ".snapshots", b / ".snapshots/s"
    file, before = top / "file", describe(top)
    changes = {
        **{f"open {flags}": (os.open, file, flags) for flags in (os.O_WRONLY, os.O_RDWR, os.O_TRUNC)},
        "append": (os.open, file, os.O_WRONLY | os.O_APPEND),
        "create": (os.open, top / "new", os.O_CREAT),
        "temporary file": (os.open, top, os.O_TMPFILE | os.O_RDWR),
        "truncate": (os.truncate, file, 1),
        "mkdir": (os.mkdir, top / "new"),
        "mkfifo": (os.mkfifo, top / "new"),
        "symlink": (os.symlink, "file", top / "new"),
        "link within": (os.link, file, top / "new"),
        "link into": (os.link, b / "live", top / "new"),
        "link out": (os.link, file, b / "new"),
        "unlink": (os.unlink, file),
        "rmdir": (os.rmdir, top / "empty"),
        "rename within": (os.rename, file, top / "new"),
        "rename into": (os.rename, b / "live", file),
        "rename out": (os.rename, file, b / "new"),
        "exchange": (exchange, b / "live", file),
        "setxattr": (os.setxattr, file, "user.a", b"2"),
        "removexattr": (os.removexattr, file, "user.a"),
        "replicas": (os.setxattr, file, "user.pfs.replicas", b"2"),
        "layout": (os.setxattr, top, "user.pfs.stripe_width", b"1"),
        **{f"chmod {path.name}": (os.chmod, path, 0o777) for path in (file, top, listing)},
        "chown": (os.chown, file, 1, 1),
        "lchown": (os.lchown, top / "symlink", 1, 1),
        "utime": (os.utime, file),
        "mkdir of a snapshot": (os.mkdir, listing / "new"),
        "rmdir of a snapshot": (os.rmdir, top),
        "rename of a snapshot": (os.rename, top, listing / "new"),
        "rmdir of .snapshots": (os.rmdir, listing),
        "rename of .snapshots": (os.rename, listing, b / "new"),
        "rename over .snapshots": (os.rename, b / "empty", listing),
        "api open": (client.open, f"{here}/.snapshots/s/file", "r+"),
        "api truncate": (client.truncate, f"{here}/.snapshots/s/file", 0),
        "api delete": (client.delete, f"{here}/.snapshots/s/file"),
        "api snapshot": (client.create_snapshot, f"{here}/.snapshots/s", "inner"),
        "api schedule": (client.schedule_snapshots, f"{here}/.snapshots/s", 60, 1),
        "api clone": (client.clone, f"{here}/live", f"{here}/.snapshots/s/new"),
        "api quota": (lambda path: client.set_quota(path, max_files=5), f"{here}/.snapshots/s"),
    }
    outcomes = {}
    for what, (call, *arguments) in changes.items():
        try:
            outcomes[what] = call(*arguments)
        except OSError as error:
            outcomes[what] = errno.errorcode[error.errno]
    assert {what: outcome for what, outcome in outcomes.items() if outcome != "EROFS"} == {}
    for command in "chattr +i file", "setfacl -m u:5:r file":
        assert "Read-only file system" in shell(command, top, check=False).stderr
    assert describe(a / ".snapshots/s") == before


def test_reading_it_works_in_every_way_and_changes_no_time(pair, client, here):
    a, b = pair
    shell("mkdir d; cp /bin/true d/program; touch -a -d 2001-01-01 d/program", a)
    client.create_snapshot(here, "s")
    program, accessed = b / ".snapshots/s/d/program", (a / "d/program").stat().st_atime_ns
    (a / "d/program").write_text("gone")
    assert shell("./program; flock program sync program .; cd -P ../../..; pwd", program.parent) == f"{b}\n"
    with program.open("rb") as file, mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ) as mapping:
        assert mapping[:] == Path("/bin/true").read_bytes()
    assert (a / ".snapshots/s/d/program").stat().st_atime_ns == accessed


def test_a_reader_goes_on_while_the_live_file_is_changed_and_removed(pair, client, here):
    a, b = pair
    (a / "file").write_bytes(data := os.urandom(6 * MIB))
    client.create_snapshot(here, "s")
    with (b / ".snapshots/s/file").open("rb", buffering=0) as reader:
        for number, change in enumerate(("true", "echo x 1<>file", "truncate -s 100000 file", "rm file")):
            shell(change, a)
            offset = (5 - number) * MIB
            assert os.pread(reader.fileno(), 1000, offset) == data[offset : offset + 1000], change
        assert reader.readall() == data


def test_a_reader_of_a_deleted_snapshot_gets_an_error_and_never_other_bytes(
    shared_cluster, pair, client, here
):
    (pair[0] / "file").write_bytes(os.urandom(4 * MIB))
    client.create_snapshot(here, "s")
    (pair[0] / "file").write_bytes(b"new")
    with (pair[1] / ".snapshots/s/file").open("rb", buffering=0) as reader:
        reader.read(10)
        used = stored(shared_cluster)
        client.delete_snapshot(here, "s")
        client.create_snapshot(here, "s")
        wait_until(lambda: stored(shared_cluster) < used - 3 * MIB, "its space", 30)
        with fails(errno.ESTALE):
            os.pread(reader.fileno(), 10, 3 * MIB)
    assert (pair[1] / ".snapshots/s/file").read_bytes() == b"new"


def test_tools_do_not_fall_into_it(pair, client, here, tmp_path):
    a, b = pair
    shell("mkdir -p project/sub; head -c 1M /dev/urandom >project/sub/file", a)
    size, links = shell("du -s project", b), (b / "project").stat().st_nlink
    client.create_snapshot(f"{here}/project", "s")
    assert shell("find project", b).split() == ["project", "project/sub", "project/sub/file"]
    assert (shell("du -s project", b), (b / "project").stat().st_nlink) == (size, links)
    shell(f"rsync -a project/ {tmp_path}", b)
    assert os.listdir(tmp_path) == client.listdir(f"{here}/project") == ["sub"]
    assert not (b / "project/sub/.snapshots").exists() and not (b / ".snapshots").exists()

    assert "Directory not empty" in shell("rm -r project", b, check=False).stderr
    (a / "other").mkdir()
    with fails(errno.ENOTEMPTY):
        (a / "other").rename(a / "project")
    (a / "project").rename(a / "renamed")
    assert os.listdir(b / "renamed") == [] and (b / "renamed/.snapshots/s/sub/file").stat().st_size == MIB
    client.delete_snapshot(f"{here}/renamed", "s")
    assert not (b / "renamed/.snapshots").exists() and not (b / "renamed/.snapshots/s/sub/file").exists()
    (b / "renamed").rmdir()


def test_a_real_entry_named_snapshots_keeps_working(pair, client, here):
    a, b = pair
    shell("mkdir -p d/.snapshots; echo mine >d/.snapshots/file", a)
    with pytest.raises(OSError, match=r"\.snapshots"):
        client.create_snapshot(f"{here}/d", "s")
    with pytest.raises(OSError, match=r"\.snapshots"):
        client.schedule_snapshots(f"{here}/d", 3600, 1)
    client.create_snapshot(here, "above")
    shell("echo too >>d/.snapshots/file", b)
    assert os.listdir(a / "d") == os.listdir(a / ".snapshots/above/d") == [".snapshots"]
    assert (a / ".snapshots/above/d/.snapshots/file").read_text() == "mine\n"
    shutil.rmtree(b / "d/.snapshots")
    client.create_snapshot(f"{here}/d", "s")
    with fails(errno.EEXIST):
        (a / "d/.snapshots").mkdir()
    assert os.listdir(a / "d/.snapshots") == ["s"]


def test_a_long_listing_is_as_it_was(pair, client, here):
    a, b = pair
    names = [f"{number:0200}" for number in range(1200)]
    (a / names[0]).touch()
    for name in names[1:]:
        os.link(a / names[0], a / name)
    client.create_snapshot(here, "s")
    for name in names[100:700] + names[701::3]:
        (a / name).rename(a / f"{name}.moved")
    assert os.listdir(b / ".snapshots/s") == names


def test_only_the_owner_and_root_take_or_delete_one(shared_cluster, pair, client, here):
    shell(
        f"chmod 755 .; mkdir -m 777 roots own; chown {NOBODY} own; echo secret >own/f; chmod 600 own/f",
        pair[0],
    )
    client.create_snapshot(f"{here}/roots", "s")
    with connect_as_nobody(shared_cluster) as nobody:
        for call, *arguments in (
            (nobody.create_snapshot, "new"),
            (nobody.delete_snapshot, "s"),
            (nobody.schedule_snapshots, 3600, 1),
        ):
            with fails(errno.EPERM):
                call(f"{here}/roots", *arguments)
        nobody.create_snapshot(f"{here}/own", "mine")
        (pair[0] / "own/f").chmod(0o644)
        with fails(errno.EACCES):
            nobody.open(f"{here}/own/.snapshots/mine/f")
        nobody.delete_snapshot(f"{here}/own", "mine")


@pytest.mark.parametrize("name", ["", ".", "..", "a/b", "a\0b", "x" * 256])
def test_a_bad_name_is_refused(client, here, name):
    with pytest.raises((OSError, ValueError)):
        client.create_snapshot(here, name)
    assert client.list_snapshots(here) == []


def test_the_list_has_the_space_that_each_alone_holds_and_deleting_frees_it(
    shared_cluster, pair, client, here
):
    a, _ = pair

    def exclusive_mib():
        return {each.name: each.exclusive_bytes / MIB for each in client.list_snapshots(here)}

    def overwrite(first_mib, count):
        shell(f"dd if=/dev/urandom of=file bs=1M seek={first_mib} count={count} conv=notrunc status=none", a)

    overwrite(0, 8)
    began_ns = time.time_ns()
    client.create_snapshot(here, "old")
    assert began_ns <= client.list_snapshots(here)[0].created_ns <= time.time_ns()
    assert exclusive_mib() == {"old": 0}
    overwrite(0, 2)
    client.create_snapshot(here, "new")
    middle = (a / "file").read_bytes()
    overwrite(1, 4)
    assert exclusive_mib() == {"old": 2, "new": 1}
    used = stored(shared_cluster)
    client.delete_snapshot(here, "old")
    wait_until(lambda: stored(shared_cluster) <= used - 2 * MIB, "the older one's space", 30)
    assert exclusive_mib() == {"new": 4}
    assert (pair[1] / ".snapshots/new/file").read_bytes() == middle
    client.delete_snapshot(here, "new")
    wait_until(lambda: stored(shared_cluster) <= used - 6 * MIB, "the newer one's space", 30)
    assert (pair[1] / "file").read_bytes()[5 * MIB :] == middle[5 * MIB :]


def test_changes_below_it_are_still_decided_without_round_trips(pair, client, here):
    shell("mkdir d; cd d; touch $(seq 0 59)", pair[0])
    client.create_snapshot(here, "s")
    with Counted(pair[0]) as spent:
        for number in range(60):
            (pair[0] / "d" / str(number)).unlink()
    assert spent["decided_changes"] > 40
    assert len(os.listdir(pair[1] / ".snapshots/s/d")) == 60


def test_the_open_to_close_mode_reads_snapshots_and_keeps_them_unchanged(shared_cluster, pair, client, here):
    mount = shared_cluster.mount(f"consistency=open-close,cache_dir={shared_cluster.directory}/cache")
    cached, old = mount / pair[0].name, os.urandom(3 * BLOCK + 5)
    (cached / "file").write_bytes(old)
    client.create_snapshot(here, "s")
    client.clone(f"{here}/file", f"{here}/clone")
    shell("echo -n new 1<>file; echo -n end >>clone; cp .snapshots/s/file copy", cached)
    for top in cached, pair[1]:
        found = [(top / name).read_bytes() for name in (".snapshots/s/file", "copy", "file", "clone")]
        assert found == [old, old, b"new" + old[3:], old + b"end"]
    with fails(errno.EROFS):
        os.open(cached / ".snapshots/s/file", os.O_WRONLY)

    client.set_quota(here, max_bytes=10 * BLOCK)
    shared_cluster.expect_log("cannot publish .* the quota on bytes is used up")
    with fails(errno.EDQUOT):
        (cached / "file").write_bytes(bytes(4 * BLOCK))
    (cached / "copy").write_bytes(bytes(3 * BLOCK))  # the old and the new version do not count together
    assert client.list_quotas(here)[0].used_bytes == sum(path.stat().st_size for path in pair[1].iterdir())
    mount.unmount()
