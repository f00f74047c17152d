"""A Python that was built against an old C library, as conda's is."""

import os
import subprocess
import sys

FORGET_CALLS = """
import os, signal
for module, names in (os, "pidfd_open copy_file_range RWF_NOWAIT"), (signal, "pidfd_send_signal"):
    for name in names.split():
        vars(module).pop(name, None)
"""


def test_a_cluster_and_both_kinds_of_mount_work_without_the_newer_calls(make_cluster, tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text(FORGET_CALLS)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    subprocess.run([sys.executable, "-c", "import os; assert not hasattr(os, 'pidfd_open')"], check=True)

    cluster, data = make_cluster(), os.urandom(3 << 20)
    strict, cached = cluster.mount(), cluster.mount(f"consistency=open-close,cache_dir={tmp_path / 'cache'}")
    (strict / "f").write_bytes(data)
    assert (cached / "f").read_bytes() == data
