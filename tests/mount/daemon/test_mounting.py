"""The ways to mount and unmount, and the mistakes that can be made there."""

import errno
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.harness import is_mounted, refusal, wait_until
from tests.mount.tools import NOBODY, as_user, shell, shell_apart

HELPER, PFS = (Path(sys.executable).with_name(name) for name in ("pfsfuse", "pfs"))
needs_root = pytest.mark.skipif(os.geteuid() != 0, reason="mount needs root")


@needs_root
def test_mount_t_fuse_with_the_helpers_full_path(shared_cluster):
    mount = shared_cluster.mount_point()
    shell(f"mount -t fuse '{HELPER}#{shared_cluster.config_path}' {mount} -o log_file={mount.log}", "/")
    (mount / "by-mount").write_text("kept")
    shell(f"umount {mount}", "/")
    assert (shared_cluster.mount() / "by-mount").read_text() == "kept"


@needs_root
@pytest.mark.parametrize(
    "how", ["-t fuse.pfsfuse {config} {dir}", "-t fuse pfsfuse#{config} {dir}", "-T fstab {dir}"]
)
def test_the_installed_forms(shared_cluster, tmp_path, how):
    """In a mount namespace, where /usr/local/bin can hold the helper without installing it."""
    mount, config = shared_cluster.mount_point(), shared_cluster.config_path
    usual = f"ro,noatime,_netdev,nofail,allow_other,x-systemd.automount,log_file={mount.log}"
    (tmp_path / "fstab").write_text(f"{config} {mount} fuse.pfsfuse {usual} 0 0\n")
    script = f"""
        mount -t tmpfs none /usr/local/bin; ln -s {HELPER} /usr/local/bin/
        mount {how.format(config=config, dir=mount)} -o log_file={mount.log}
        trap 'umount {mount}' EXIT
        findmnt -no FSTYPE,OPTIONS {mount}; ls {mount} >/dev/null
    """
    kind, options = shell_apart(script, tmp_path).split()
    assert kind == "fuse.pfsfuse"
    assert ({"ro", "noatime", "allow_other"} if "fstab" in how else {"rw"}) <= set(options.split(","))


@needs_root
def test_a_user_who_is_not_root_can_mount(tmp_path):
    """In a mount namespace, where /dev/fuse can be open to all, as distributions have it."""
    script = f"""
        mount -t tmpfs -o mode=1777 none /mnt
        mknod -m 666 /mnt/fuse c 10 229; mount --bind /mnt/fuse /dev/fuse
        mkdir /mnt/home; chown {NOBODY} /mnt/home; cd /mnt/home
        as_user() {{ {as_user(NOBODY, NOBODY)} env HOME=/mnt/home "$@"; }}
        as_user {PFS} up cluster --servers 1 >/dev/null
        trap '{PFS} down cluster >/dev/null' EXIT
        as_user sh -ec 'mkdir a; {PFS} mount cluster/pfs.toml a
            trap "fusermount3 -u a" EXIT; echo mine >a/file
            exec 3<a/file; {PFS} remount a >/dev/null; cat <&3; exec 3<&-; stat -c %u a/file'
    """
    assert shell_apart(script, tmp_path).split() == ["mine", str(NOBODY)]


def test_a_read_only_mount_refuses_changes(shared_cluster):
    with pytest.raises(OSError) as refused:
        (shared_cluster.mount("ro") / "new").touch()
    assert refused.value.errno == errno.EROFS


def test_sigterm_unmounts_and_keeps_what_was_written(shared_cluster, shared_mounts):
    mount = shared_cluster.mount()
    descriptor = os.open(mount / "unflushed", os.O_WRONLY | os.O_CREAT)
    os.write(descriptor, b"still in the cache")
    mount.daemon.kill(signal.SIGTERM)
    with pytest.raises(OSError):
        os.close(descriptor)
    assert not is_mounted(mount.path)
    assert (shared_mounts[0] / "unflushed").read_bytes() == b"still in the cache"


def test_df_shows_the_clusters_space(make_cluster):
    mount = make_cluster(capacity="64MiB").mount()
    assert int(shell(f"df --output=size -BM {mount} | tail -1 | tr -d M", "/")) == 3 * 64
    (mount / "f").write_bytes(os.urandom(6 << 20))
    assert int(shell(f"df --output=used -BM {mount} | tail -1 | tr -d M", "/")) == 6
    (mount / "f").unlink()
    wait_until(lambda: os.statvfs(mount).f_bfree == os.statvfs(mount).f_blocks, "the space to return")


def test_mistakes_get_one_line(shared_cluster, shared_mounts, tmp_path):
    config = shared_cluster.config_path
    assert "does not exist" in refusal("mount", config, tmp_path / "missing")
    assert "not a directory" in refusal("mount", config, config)
    assert "already mounted" in refusal("mount", config, shared_mounts[0])
    assert "did you mean cache_size" in refusal("mount", config, tmp_path, "-o", "cache_sise=4MiB")
    assert "cache_size" in refusal("mount", config, tmp_path, "-o", "cache_size=lots")


def test_the_clusters_own_directories_are_refused(shared_cluster, tmp_path):
    config, home = shared_cluster.config_path, shared_cluster.directory
    (tmp_path / "link").symlink_to(home)
    for directory in home, home.parent, tmp_path / "link", home / "metadata", home / "fileserver-1/objects":
        assert "would hide the data of" in refusal("mount", config, directory)
    assert "must not lie under" in refusal("mount", config, home / "run")
    assert "must not lie under" in refusal("mount", config, tmp_path, "-o", f"log_file={tmp_path}/log")


def test_a_secret_file_under_the_mount_point_is_refused(shared_cluster, tmp_path):
    """Each later daemon reads it again, while the mount waits for that daemon."""
    secret, config = tmp_path / "mnt/secret", tmp_path / "pfs.toml"
    secret.parent.mkdir()
    secret.write_text("not the secret of this cluster")
    lines = shared_cluster.config_path.read_text().splitlines()
    kept = [line for line in lines if not line.startswith("secret")]
    config.write_text("\n".join([f'secret_file = "{secret}"', *kept]))
    assert f"the secret_file {secret} must not lie under" in refusal("mount", config, secret.parent)


@needs_root
def test_remounting_read_only_and_back(shared_cluster, tmp_path):
    mount, config = shared_cluster.mount_point(), shared_cluster.config_path
    script = f"""
        mount -t tmpfs none /usr/local/bin; ln -s {HELPER} /usr/local/bin/
        mount -t fuse.pfsfuse {config} {mount} -o allow_other,nosuid,noexec,log_file={mount.log}
        trap 'umount -l {mount}' EXIT
        options() {{ findmnt -no VFS-OPTIONS {mount}; }}
        exec 3>{mount}/remounted; echo one >&3
        mount -o remount,ro {mount} 2>&1 || true
        exec 3>&-
        mount -o remount,ro {mount}; options
        touch {mount}/remounted 2>&1 || true
        mount -o remount,rw,strictatime,cache_size=1MiB {mount}; options
        {PFS} stats {mount} | awk '/^cache_free_bytes/ {{ print $2 }}'
        echo two >>{mount}/remounted; cat {mount}/remounted
        mount -o remount,ro,consistency=open-close,cache_dir=/var/tmp/none {mount} 2>&1 || options
    """
    busy, read_only, refused, writable, free, *text, fixed, after = shell_apart(script, tmp_path).splitlines()
    assert "close the files that are open for writing" in busy
    assert read_only == "ro,nosuid,noexec,noatime" and "Read-only file system" in refused
    assert writable == after == "rw,nosuid,noexec"
    assert int(free) == 1 << 20 and text == ["one", "two"]
    assert "consistency cannot change" in fixed


def test_in_the_foreground_it_stays_and_ends_with_ctrl_c(shared_cluster, shared_mounts, programs):
    mount, user = shared_cluster.mount_point(), programs()
    command = [PFS, "mount", "-f", shared_cluster.config_path, mount]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, start_new_session=True) as process:
        try:
            assert "mounted" in process.stderr.readline()
            mount.kill_daemon()
            user(os.write, user(os.open, mount / "foreground", os.O_WRONLY | os.O_CREAT), b"in the cache")
        finally:
            os.killpg(process.pid, signal.SIGINT)
        assert "starting another" in process.stderr.read()
    assert process.returncode == 0 and not is_mounted(mount.path)
    assert (shared_mounts[0] / "foreground").read_bytes() == b"in the cache"


def test_an_unreachable_server_is_named(cluster):
    cluster.down()
    mount = cluster.mount_point()
    line = refusal("mount", cluster.config_path, mount, "-o", f"log_file={mount.log}")
    assert str(cluster.config.metadata_servers[0].address) in line
    assert not is_mounted(mount.path)
