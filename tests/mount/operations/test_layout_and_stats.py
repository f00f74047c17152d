"""`pfs layout` and `pfs stats`."""

import json
import os

from tests.harness import pfs, refusal
from tests.replicas import assert_copies


def shown(*arguments):
    return json.loads(pfs(*arguments, "--json").stdout)


def test_a_directorys_layout_reaches_files_made_through_another_mount(pair):
    a, b = pair
    assert shown("layout", a, "--width", 2, "--replicas", 3)["stripe_width"] == 2
    (b / "f").write_bytes(b"data")
    lines = pfs("layout", a / "f").stdout.splitlines()
    assert [line.split()[-1] for line in lines[:2]] == ["2", "3"]
    assert [line.count("fileserver-") for line in lines if line.startswith("column")] == [3, 3]
    assert "only an empty file" in refusal("layout", a / "f", "--width", 1)


def test_replicas_change_for_a_whole_tree_that_holds_data(shared_cluster, pair):
    a, b = pair
    (a / "d").mkdir()
    (a / "link").symlink_to("nowhere")
    files = {"big": os.urandom(3 << 20), "d/small": b"small", "d/empty": b""}
    for name, data in files.items():
        (a / name).write_bytes(data)
    stored = {f"/{a.name}/{name}": data for name, data in files.items()}
    assert "--recursive needs --replicas" in refusal("layout", a, "--recursive")
    assert "holds data" in refusal("layout", a / "big", "--replicas", 2, "--width", 1)
    assert os.getxattr(a / "big", "user.pfs.replicas") == b"1"
    for count in 3, 2:
        pfs("layout", a, "--replicas", count, "--recursive")
        assert_copies(shared_cluster, stored, count)
        assert os.getxattr(b / "d", "user.pfs.replicas") == b"%d" % count
    assert shown("layout", b / "big", "--replicas", 1)["write_quorum"] == 1
    assert {name: (a / name).read_bytes() for name in files} == files


def test_a_refused_layout_changes_nothing(pair, tmp_path):
    (path := pair[0] / "f").touch()
    assert "--replicas 4 is above" in refusal("layout", path, "--width", 1, "--replicas", 4)
    assert os.getxattr(path, "user.pfs.stripe_width") == b"3"
    assert "pfsfuse mount" in refusal("layout", tmp_path, "--width", 1)
    assert not [name for name in os.listxattr(tmp_path) if "pfs" in name]


def test_stats_count_what_one_mount_did(pair, tmp_path):
    before = shown("stats", pair[0])
    (pair[0] / "f").write_bytes(bytes(1000))
    after = dict(line.split() for line in pfs("stats", pair[0]).stdout.splitlines())
    assert int(after["written_bytes"]) == before["written_bytes"] + 1000
    assert {"hits", "misses", "evictions", "write_backs", "invalidations", "revocations"} <= after.keys()
    assert "No such file" in refusal("stats", tmp_path / "missing")
