"""How many requests the kernel sends for each change, and the log that shows them."""

import json
import os
import re

import pytest

from tests.harness import pfs, refusal, wait_until
from tests.mount.tools import Counted

FILES = 50
# Names time out within a second, so their lookups depend on the clock. FORGET comes in batches.
NOT_COUNTED = ("lookup", "forget", "batch_forget")
PROBES = 2  # the getxattr requests that reading the counters costs


def create(path):
    file = os.open(f"{path}.new", os.O_WRONLY | os.O_CREAT | os.O_EXCL)
    os.fstat(file)
    os.write(file, b"x" * 4096)
    os.close(file)


def set_attributes(path):
    os.chmod(path, 0o600)
    os.stat(path)


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        (create, "create write flush release"),
        (lambda path: (os.mkdir(f"{path}.d"), os.stat(f"{path}.d")), "mkdir"),
        (lambda path: os.rename(path, f"{path}.moved"), "rename"),
        (set_attributes, "setattr"),
        (os.unlink, "unlink"),
    ],
    ids=["create", "mkdir", "rename", "setattr", "unlink"],
)
def test_a_change_takes_one_of_each(pair, change, expected):
    paths = [pair[0] / str(number) for number in range(FILES)]
    for path in paths:
        os.mknod(path)
    with Counted(pair[0]) as spent:
        for path in paths:
            change(path)
    spent["kernel_getxattr"] -= PROBES
    counts = {key.removeprefix("kernel_"): count for key, count in spent.items() if key.startswith("kernel_")}
    per_file = {kind: round(count / FILES) for kind, count in counts.items() if kind not in NOT_COUNTED}
    # Linux 6.18 fetches a directory's attributes again after each change of its names, and 7.3 does not.
    assert per_file.pop("getattr", 0) <= (expected != "setattr")
    assert {kind: count for kind, count in per_file.items() if count} == dict.fromkeys(expected.split(), 1)


def test_a_listing_brings_every_name_and_attribute(pair):
    a, b = pair
    for number in range(FILES):
        os.mknod(a / str(number))

    def is_served_by_the_kernel():
        with Counted(b) as spent:
            assert len([entry.stat() for entry in os.scandir(b)]) == FILES
        return spent["kernel_lookup"] + spent["kernel_getattr"] <= 3

    wait_until(is_served_by_the_kernel, "a pass that is shorter than the names' timeout")


def test_requests_are_logged_only_while_that_is_switched_on(shared_mounts, tmp_path):
    mount = shared_mounts[0]
    (mount / "before").mkdir()
    assert json.loads(pfs("debug", mount, "--on", "--json").stdout) == {"debug": True}
    (mount / "two\nlines").mkdir()
    assert not (mount / "missing/file").exists()
    with pytest.raises(OSError):
        os.getxattr(mount, "user.none")
    assert "written" in pfs("debug", mount).stdout
    assert "not logged" in pfs("debug", mount, "--off").stdout
    (mount / "after").mkdir()
    log = mount.log.read_text()
    assert re.findall(r"mkdir inode=1 name=(\S+) pid=\d+ uid=\d+: ok in [\d.]+ ms", log) == [r"'two\nlines'"]
    assert re.search(r"getxattr inode=1 name='user.none' .*: ENODATA in", log)
    assert "not a file or a directory in a pfsfuse mount" in refusal("debug", tmp_path, "--on")


def test_a_missing_name_is_kept_only_once_it_is_asked_for_again(pair):
    """One that is about to be created must not be kept, or revocations would wait for its timeout."""
    a, b = pair
    os.listdir(b)

    def lookups(name, times):
        with Counted(b) as spent:
            assert not any((b / name).exists() for _ in range(times))
        return spent["kernel_lookup"]

    assert lookups("twice", 2) >= 2
    wait_until(lambda: lookups("often", FILES) == 0, "the kernel to answer alone")
    (a / "often").touch()
    assert (b / "often").exists()
