"""Permissions with allow_other. Acting as other users needs root."""

import os
import stat
import tempfile
from pathlib import Path

import pytest

from tests.mount.tools import NOBODY, shell

pytestmark = pytest.mark.skipif(os.geteuid() != 0, reason="needs root")
TEAM = 4242


@pytest.fixture(scope="module")
def open_mounts(shared_cluster):
    return [shared_cluster.mount("allow_other,suid,dev") for _ in range(2)]


@pytest.fixture
def pair(open_mounts):
    directory = Path(tempfile.mkdtemp(dir=open_mounts[0]))
    directory.chmod(0o777)
    return directory, open_mounts[1] / directory.name


def succeeds(script, cwd, groups=()):
    """As nobody. The process changes directory first, so the directories above need not let it in."""
    return shell(script, cwd, check=False, user=NOBODY, group=NOBODY, extra_groups=groups).returncode == 0


def test_a_change_of_mode_binds_the_other_mount_at_once(pair):
    a, b = pair
    shell(f"echo secret >f; chgrp {TEAM} f; chmod 644 f", a)
    assert succeeds("cat f", b)
    (a / "f").chmod(0o640)
    assert not succeeds("cat f", b)
    assert succeeds("cat f", b, [TEAM])
    assert not succeeds("echo more >>f", b, [TEAM])


def test_sticky_and_setgid_directories(pair):
    a, b = pair
    shell(f"mkdir d; chgrp {TEAM} d; chmod 3777 d; touch d/roots", a)
    assert not succeeds("rm -f d/roots", b)
    assert succeeds("mkdir d/sub; touch d/own d/gone; rm d/gone", b)
    assert ((a / "d/own").stat().st_uid, (a / "d/own").stat().st_gid) == (NOBODY, TEAM)
    assert (a / "d/sub").stat().st_mode & stat.S_ISGID


@pytest.mark.parametrize(
    "change", ["echo x >>f", "echo x 1<>f", "echo x >f", "truncate -s1 f", "fallocate -l1M f"]
)
def test_changing_a_file_clears_its_setuid_bits(pair, change):
    a, b = pair
    shell("echo old >f; chmod 6777 f; echo root >>f", a)
    assert stat.S_IMODE((b / "f").stat().st_mode) == 0o6777
    assert succeeds(change, b)
    assert [stat.S_IMODE((mount / "f").stat().st_mode) for mount in pair] == [0o777, 0o777]


def test_device_nodes(pair):
    shell("mknod zero c 1 5", pair[0])
    assert shell("head -c 3 zero", pair[1]) == "\0\0\0"
