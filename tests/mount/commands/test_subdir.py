"""`-o subdir`, in both modes of consistency."""

import errno
import json
import os
import sys
from pathlib import Path

import pytest

from tests.harness import DAEMON_DEATHS, is_mounted, pfs, refusal
from tests.mount.commands.rig import open_close
from tests.mount.posix.test_linux_features import handle_of, open_handle
from tests.mount.tools import shell, shell_apart

pytestmark = pytest.mark.skipif(os.geteuid() != 0, reason="needs root")
HELPER = Path(sys.executable).with_name("pfsfuse")


@pytest.fixture(scope="module")
def whole(shared_cluster):
    return shared_cluster.mount()


@pytest.fixture(scope="module", params=["strict", "open-close"])
def part(request, shared_cluster, whole):
    """A mount of a directory, and that directory in the whole mount."""
    (top := whole / request.param / "project").mkdir(parents=True)
    mode = open_close(shared_cluster) if request.param == "open-close" else ""
    return shared_cluster.mount(f"subdir=/{request.param}/project,{mode}"), top


def test_changes_at_the_top_show_at_once_in_both_directions(part):
    mount, top = part
    assert mount.path.stat().st_ino == top.stat().st_ino != 1
    shell("mkdir d; echo one >d/f; mv d/f f; ln f d/g; mv d/g g; mv f d/; ln -s g l", mount)
    assert shell("ls . d; cat l", top).split() == [".:", "d", "g", "l", "d:", "f", "one"]
    for _ in range(3):  # the kernel now keeps these names, the missing one too
        assert (mount / "d").exists() and not (mount / "new").exists() and mount.path.stat()
    shell("rm -r d g l; touch new; chmod 751 .", top)
    assert (mount / "new").exists() and not (mount / "d").exists()
    assert mount.path.stat().st_mode & 0o777 == 0o751
    (mount / "new").unlink()
    assert os.listdir(top) == []


def test_a_handle_leads_to_no_directory_outside(part, whole):
    mount, top = part
    shell("mkdir -p in/deep leaves ../beside", top)
    inside, leaves, beside = (
        handle_of(mount / "in/deep"),
        handle_of(mount / "leaves"),
        handle_of(top.parent / "beside"),
    )
    (top / "leaves").rename(whole / f"left-{top.parent.name}")
    shell(f"mount -i -o remount {mount}", "/")  # the kernel forgets every inode that is not in use
    descriptor = open_handle(mount, inside)
    try:
        assert os.readlink(f"/proc/self/fd/{descriptor}") == str(mount / "in/deep")
    finally:
        os.close(descriptor)
    for handle in leaves, beside, handle_of(top.parent):
        with pytest.raises(OSError) as caught:
            os.close(open_handle(mount, handle))
        assert caught.value.errno == errno.ESTALE


def test_a_working_directory_follows_a_rename(part):
    mount, top = part
    (mount / "before").mkdir()
    assert shell(f"mv {top}/before {top}/after; pwd -P; /bin/pwd", mount / "before").split()[1] == str(
        mount / "after"
    )


def test_commands_find_a_path_in_it(shared_cluster, part):
    mount, top = part
    os.setxattr(top.parent, "user.pfs.stripe_width", b"2")
    (mount / "file").write_text("data")
    shown = json.loads(pfs("tokens", shared_cluster.config_path, mount / "file", "--json").stdout)
    assert shown["inode"] == (top / "file").stat().st_ino
    assert os.getxattr(mount, "user.pfs.stripe_width") == b"2"  # from above its top


def test_a_successor_keeps_the_directory_after_it_was_renamed(shared_cluster, whole):
    shell("mkdir first; echo kept >first/file", whole)
    mount = shared_cluster.mount("subdir=/first")
    shell("mv first second; mkdir first", whole)
    shared_cluster.expect_log(*DAEMON_DEATHS)
    assert mount.path.stat().st_mode & 0o777 != 0o700
    mount.kill_daemon()
    (whole / "second").chmod(0o700)
    assert mount.path.stat().st_mode & 0o777 == 0o700 and (mount / "file").read_text() == "kept\n"
    changing = "mount", shared_cluster.config_path, mount, "-o", "remount,subdir=/second"
    assert "subdir cannot change" in refusal(*changing)

    shell("rm -r second", whole)
    assert os.listdir(mount) == []
    with pytest.raises(FileNotFoundError):
        (mount / "new").touch()


def test_fstab_and_remount(shared_cluster, whole, tmp_path):
    shell("mkdir 'by fstab'; touch 'by fstab/here'", whole)
    mount = shared_cluster.mount_point()
    options = rf"subdir=/by\040fstab,_netdev,log_file={mount.log}"
    (tmp_path / "fstab").write_text(f"{HELPER}#{shared_cluster.config_path} {mount} fuse {options} 0 0\n")
    script = f"""
        mount -T fstab {mount}; trap 'umount {mount}' EXIT
        mount -T fstab -o remount,ro {mount}; ls {mount}; test ! -w {mount}
    """
    assert shell_apart(script, tmp_path) == "here\n"


@pytest.mark.parametrize(
    ("path", "cause"),
    [("/none", "does not exist"), ("/plain", "not a directory"), ("/link/x", "/link: it is a symbolic link")],
)
def test_a_wrong_path_is_refused(shared_cluster, whole, path, cause):
    shell("touch plain; ln -sfn . link", whole)
    mount = shared_cluster.mount_point()
    line = refusal("mount", shared_cluster.config_path, mount, "-o", f"subdir={path},log_file={mount.log}")
    assert f"subdir={path}" in line and cause in line and not is_mounted(mount.path)
