"""The Python API obeys the access control lists, flags and capabilities that tools set through a mount."""

import errno
import os
import stat
import subprocess

import pytest

from pfsfuse.client.metadata.permissions import User
from tests.cluster import api_rig
from tests.cluster.api_rig import fails, load, store

connect = api_rig.connect
pytestmark = pytest.mark.skipif(os.geteuid() != 0, reason="chattr and setcap need root")
ANN, BOB = 1001, 1002
ACCESS = "system.posix_acl_access"


@pytest.fixture(scope="module")
def mount(shared_cluster):
    return shared_cluster.mount()


@pytest.fixture
def here(mount, request):
    (mount / request.node.name).mkdir()
    (mount / request.node.name).chmod(0o777)
    return f"/{request.node.name}"


@pytest.fixture
def run(mount, here):
    return lambda command: subprocess.check_output(
        command.split(), cwd=f"{mount}{here}", text=True, timeout=60
    )


@pytest.fixture
def users(connect, monkeypatch):
    def connect_as(uid):
        monkeypatch.setattr(User, "current", lambda: User(uid, uid))
        return connect()

    previous = os.umask(0o077)
    yield [connect_as(uid) for uid in (0, ANN, BOB)]
    os.umask(previous)


def test_a_list_grants_and_denies_and_only_the_owner_sets_it(users, here, run):
    _, ann, bob = users
    path, other = store(ann, f"{here}/f", b"x"), store(ann, f"{here}/g", b"y")
    with fails(errno.EACCES):
        bob.open(path)
    run(f"setfacl -m u:{BOB}:r f")
    assert load(bob, path) == b"x" and bob.listxattr(path) == [ACCESS]
    with fails(errno.EACCES):
        bob.open(path, "r+")
    with fails(errno.EPERM):
        bob.setxattr(other, ACCESS, bob.getxattr(path, ACCESS))
    with fails(errno.EINVAL):
        ann.setxattr(other, ACCESS, b"nonsense")
    ann.setxattr(other, ACCESS, bob.getxattr(path, ACCESS))
    assert load(bob, other) == b"y"
    ann.removexattr(other, ACCESS)
    run(f"setfacl -m u:{BOB}:-,g::r,o::r f")
    for denied in (path, other):
        with fails(errno.EACCES):
            bob.open(denied)


def test_a_default_list_takes_the_place_of_the_umask(users, here, run):
    _, ann, bob = users
    ann.create(f"{here}/before")
    run(f"setfacl -d -m u:{BOB}:rwx,o::- .")
    ann.mkdir(f"{here}/d")
    bob.write(bob.open(store(ann, f"{here}/d/f"), "r+"), b"x")
    assert [stat.S_IMODE(ann.stat(f"{here}/{name}").mode) for name in ("before", "d", "d/f")] == [
        0o600,
        0o770,
        0o660,
    ]


def test_setting_a_list_or_creating_outside_the_group_clears_setgid(users, here, run):
    root, ann, _ = users
    run(f"setfacl -m u:{BOB}:rwx .")
    root.chmod(here, 0o2777)
    ann.create(path := f"{here}/f", mode=0o2777)
    assert not ann.stat(path).mode & stat.S_ISGID
    root.chmod(path, 0o2755)
    ann.setxattr(path, ACCESS, ann.getxattr(here, ACCESS))
    assert stat.S_IMODE(ann.stat(path).mode) == 0o777


@pytest.mark.parametrize("flag", ["i", "a"])
def test_flags_bind_root(users, here, run, flag):
    root, *_ = users
    path, other = store(root, f"{here}/f", b"x"), store(root, f"{here}/g")
    run(f"chattr +{flag} f")
    for call in (
        lambda: root.write(root.open(path, "r+"), b"y"),
        lambda: root.truncate(root.open(path, "r+"), 0),
        lambda: root.open(path, "r+", truncate=True),
        lambda: root.truncate(path, 0),
        lambda: root.utime(path, (1, 1)),
        lambda: root.chmod(path, 0o777),
        lambda: root.setxattr(path, "user.pfs.replicas", b"2"),
        lambda: root.link(path, f"{here}/h"),
        lambda: root.rename(other, path),
        lambda: root.delete(path),
    ):
        with fails(errno.EPERM):
            call()
    if flag == "a":
        root.append(fd := root.open(path, "r+"), b"z")
        root.close(fd)
        root.utime(path)
    assert load(root, path) == {"i": b"x", "a": b"xz"}[flag]
    run(f"chattr -{flag} f")
    root.delete(path)


def test_a_file_that_became_immutable_takes_no_more_writes(users, here, run):
    root, *_ = users
    fd = root.open(path := store(root, f"{here}/f", b"x"), "r+")
    root.write(fd, b"y", 0)
    run("chattr +i f")
    with fails(errno.EPERM):
        root.write(fd, b"z", 0)
    assert load(root, path) == b"y"
    run("chattr -i f")
    root.write(fd, b"z", 0)


def test_capabilities_are_for_root_to_set_and_a_write_removes_them(users, here, run):
    root, ann, bob = users
    path = store(ann, f"{here}/f", b"x")
    run("setcap cap_net_raw+p f")
    value = bob.getxattr(path, name := "security.capability")
    with fails(errno.EPERM):
        ann.setxattr(path, name, value)
    with fails(errno.EINVAL):
        root.setxattr(path, name, value[:-1])
    for change in (lambda: ann.write(ann.open(path, "r+"), b"y"), lambda: root.truncate(path, 1)):
        root.setxattr(path, name, value)
        assert "cap_net_raw" in run("getcap f")
        change()
        assert run("getcap f") == ""


def test_the_birth_time_is_the_one_that_stat_shows(users, here, run):
    root, *_ = users
    root.utime(path := store(root, f"{here}/f"), (1, 1))
    assert int(run("stat -c %.9W f").replace(".", "")) == root.stat(path).created_ns
