"""What Linux adds to POSIX, in both modes of consistency: access control lists, capabilities, inode flags,
files without a name, whiteouts, birth times and file handles. Most of it needs root."""

import ctypes
import errno
import fcntl
import os
import stat
import struct
import tempfile
import time
from pathlib import Path

import pytest

from pfsfuse.mount.fuse.request_log import ON, SWITCH_IOCTL
from tests.mount.tools import NOBODY, shell

pytestmark = pytest.mark.skipif(os.geteuid() != 0, reason="needs root")
libc = ctypes.CDLL(None, use_errno=True)
AT_FDCWD, RENAME_WHITEOUT = -100, 4


@pytest.fixture(scope="module", params=["strict", "open-close"])
def mounts(request, shared_cluster):
    def options(number):
        cache = f",consistency=open-close,cache_dir={shared_cluster.directory}/cache-{number}"
        return "allow_other,suid,dev" + (cache if request.param == "open-close" else "")

    return [shared_cluster.mount(options(number)) for number in range(2)]


@pytest.fixture
def pair(mounts):
    directory = Path(tempfile.mkdtemp(dir=mounts[0]))
    directory.chmod(0o777)
    return directory, mounts[1] / directory.name


def nobody_can(script, cwd):
    return shell(script, cwd, check=False, user=NOBODY, group=NOBODY, extra_groups=()).returncode == 0


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


def error_of(call, *arguments):
    with pytest.raises(OSError) as caught:
        call(*arguments)
    return errno.errorcode[caught.value.errno]


def test_an_access_control_list_holds_on_every_mount_at_once(pair):
    a, b = pair
    shell("echo secret >f; chmod 640 f", a)
    assert not nobody_can("cat f", b)
    shell(f"setfacl -m u:{NOBODY}:r f", a)
    assert nobody_can("cat f", b) and not nobody_can("echo >>f", b)
    assert os.listxattr(b / "f") == ["system.posix_acl_access"]
    (a / "f").chmod(0o610)  # the group's bits are the mask
    assert not nobody_can("cat f", b)
    shell("setfacl -m m:rw f", a)
    assert mode(b / "f") == 0o660 and nobody_can("cat f", b)
    shell("setfacl -b f", a)
    assert not nobody_can("cat f", b)
    assert os.listxattr(b / "f") == []


def test_a_default_list_is_inherited_and_overrides_the_umask(pair):
    a, b = pair
    shell(f"mkdir -m 755 team; setfacl -d -m u:{NOBODY}:rwx,o::- team", a)
    shell("umask 077; touch plain team/f; mkdir team/d plain.d; mkfifo team/p plain.p", b)
    modes = {name: mode(a / name) for name in ("plain", "plain.d", "plain.p", "team/f", "team/d", "team/p")}
    assert list(modes.values()) == [0o600, 0o700, 0o600, 0o660, 0o770, 0o660], modes
    assert nobody_can("echo x >team/f && touch team/d/new", a)
    assert f"default:user:{NOBODY}:rwx" in shell("getfacl -n team/d", a)


def test_a_list_set_from_outside_the_group_clears_setgid(pair):
    a, b = pair
    shell(f"touch f; chown {NOBODY}:4242 f; chmod 2755 f", a)
    assert nobody_can("setfacl -m u:1:r f", b)
    assert mode(a / "f") == 0o755


@pytest.mark.parametrize(
    "change", ["echo >>t", "echo 1<>t", "truncate -s 1 t", ": >t", "chown 1 t", "fallocate -l 1M t"]
)
def test_a_change_drops_a_capability(pair, change):
    a, b = pair
    shell("cp /bin/true t; setcap cap_net_raw+ep t", a)
    assert "cap_net_raw" in shell("getcap t", b)
    shell(change, b)
    assert shell("getcap t", a) == ""


def test_a_capability_takes_effect_and_only_root_sets_security_attributes(pair):
    a, b = pair
    shell("echo secret >f; chmod 600 f; cp /bin/cat cat; setfattr -n security.label -v x f", a)
    assert not nobody_can("./cat f", b)
    shell("setcap cap_dac_override+ep cat", a)
    assert nobody_can("./cat f", b)
    assert os.getxattr(b / "f", "security.label") == b"x"
    assert not nobody_can("touch mine && setfattr -n security.label -v x mine", b)


def test_an_immutable_file_resists_every_mount(pair):
    a, b = pair
    (a / "f").write_text("kept")
    assert (b / "f").read_text() == "kept"
    shell("chattr +i f", a)
    assert "i" in shell("lsattr f", b).split()[0]
    path = b / "f"
    calls = [(path.open, "a"), (path.open, "r+"), (path.unlink,), (path.chmod, 0), (os.truncate, path, 0)]
    calls += [(path.rename, b / "g"), (os.link, path, b / "g"), (os.setxattr, path, "user.a", b"")]
    assert [error_of(*call) for call in calls] == ["EPERM"] * len(calls)
    shell("chattr -i f", b)
    assert (a / "f").read_text() == "kept"
    (a / "f").unlink()


def test_an_append_only_file_and_directory_only_grow(pair):
    a, b = pair
    shell("mkdir d; echo one >log; chattr +a log d", a)
    shell("echo two >>log; touch d/new d", b)
    calls = [((b / "log").open, "w"), ((b / "log").open, "r+"), ((b / "d/new").unlink,)]
    assert [error_of(*call) for call in calls] == ["EPERM"] * len(calls)
    assert (a / "log").read_text() == "one\ntwo\n"
    assert not nobody_can("touch mine && chattr +a mine", b)
    assert "not supported" in shell("chattr +c mine", a, check=False).stderr
    shell("chattr -a log d", a)


def test_a_file_without_a_name_can_be_given_one(pair):
    a, b = pair
    directory = os.open(a, os.O_RDONLY)
    file, private = (os.open(a, os.O_TMPFILE | os.O_RDWR | extra, 0o640) for extra in (0, os.O_EXCL))
    try:
        os.write(file, b"whole")
        assert (os.fstat(file).st_nlink, os.listdir(b)) == (0, [])
        os.link(f"/proc/self/fd/{file}", "f", dst_dir_fd=directory)
        assert (b / "f").read_bytes() == b"whole"
        with pytest.raises(FileNotFoundError):
            os.link(f"/proc/self/fd/{private}", "g", dst_dir_fd=directory)
    finally:
        for descriptor in (file, private, directory):
            os.close(descriptor)
    assert ((b / "f").read_bytes(), (b / "f").stat().st_nlink, mode(b / "f")) == (b"whole", 1, 0o640)


def test_a_rename_can_leave_a_whiteout(pair):
    a, b = pair
    (a / "f").write_text("x")
    assert (b / "f").is_file()
    assert libc.renameat2(AT_FDCWD, bytes(a / "f"), AT_FDCWD, bytes(a / "g"), RENAME_WHITEOUT) == 0
    for side in pair:
        assert (side / "f").is_char_device() and (side / "f").stat().st_rdev == 0
        assert (side / "g").read_text() == "x"


def test_a_mount_can_be_the_upper_layer_of_an_overlay(pair, tmp_path):
    a, b = pair
    shell("mkdir -p low/d merged; printf 1 >low/f; touch low/d/g", tmp_path)
    shell("mkdir up work", a)
    script = f"""mount -t overlay test -o lowerdir=low,upperdir={a}/up,workdir={a}/work merged
        cd merged; printf 2 >>f; mv f h; rm -r d; mkdir d; echo $(cat h) $(ls) $(ls d)"""
    assert shell(f"unshare --mount bash -ec '{script}'", tmp_path) == "12 d h\n"
    assert (b / "up/h").read_text() == "12"


def test_the_birth_time_stays(pair):
    a, b = pair
    before = time.time()
    (a / "f").touch()
    os.mknod(a / "device", stat.S_IFBLK, os.makedev(259, 70_000))
    after = time.time()
    os.utime(a / "f", (1, 2))
    born, *rest = shell("stat -c '%.9W %X %Y %s' f; stat -c '%W %Hr %Lr' device", b).split()
    assert before <= float(born) <= after
    assert (rest[:3], rest[4:]) == (["1", "2", "0"], ["259", "70000"])


def handle_of(path):
    handle = ctypes.create_string_buffer(struct.pack("I", 128), 136)
    assert libc.name_to_handle_at(AT_FDCWD, bytes(path), handle, ctypes.byref(ctypes.c_int()), 0) == 0
    return handle


def open_handle(mount, handle):
    root = os.open(mount, os.O_RDONLY)
    descriptor = libc.open_by_handle_at(root, handle, os.O_RDONLY)
    os.close(root)
    if descriptor < 0:
        raise OSError(ctypes.get_errno(), "open_by_handle_at")
    return descriptor


def test_file_handles_outlive_the_kernels_cache(mounts, pair):
    a, b = pair
    shell("mkdir -p p/d; echo x >p/d/f; touch gone", a)
    file, directory, gone = (handle_of(b / name) for name in ("p/d/f", "p/d", "gone"))
    shell("mv p/d/f p/d/g; mv p q; rm gone", a)
    shell(f"mount -i -o remount {mounts[1]}", "/")  # the kernel forgets every inode that is not in use
    with open(open_handle(b, file)) as opened:
        assert opened.read() == "x\n"
    descriptor = open_handle(b, directory)
    try:
        assert (os.listdir(descriptor), os.readlink(f"/proc/self/fd/{descriptor}")) == (["g"], str(b / "q/d"))
    finally:
        os.close(descriptor)
    assert error_of(open_handle, b, gone) == "ESTALE"


def test_allow_root_keeps_other_users_out_and_only_root_switches_the_log(shared_cluster):
    private, public = shared_cluster.mount("allow_root"), shared_cluster.mount("allow_other")
    shell("echo x >readable; chmod 644 readable; chmod 755 .", private.path)
    assert nobody_can("cat readable", public.path)
    assert not nobody_can("cat readable", private.path)
    folder = os.open(public, os.O_RDONLY)
    os.seteuid(NOBODY)
    try:
        assert error_of(fcntl.ioctl, folder, SWITCH_IOCTL, struct.pack("=I", ON)) == "EPERM"
    finally:
        os.seteuid(0)
        os.close(folder)
