"""The commands on the pages about snapshots, clones and quotas run as they are written."""

import os

from tests.doc_commands import Page


def test_the_pages(cluster, tmp_path):
    mount = cluster.mount()
    (tmp_path / "mnt").symlink_to(mount.path)
    names = ["snapshots.md", "clones.md"] + ["quotas.md"] * (os.geteuid() == 0)
    for page in (Page(name, tmp_path) for name in names):
        for heading in list(page.unused):
            page.run(heading)
        assert not page.unused
    for notes in "project/notes", "project-as-of-monday/notes":
        assert (mount / notes).read_text() == "draft\n"
    assert (mount / "run-2/checkpoint").read_bytes() == (mount / "best").read_bytes() != b""
