"""`x-systemd.automount`. Where the kernel has no autofs, this runs in a User-mode Linux that does."""

import os
import shutil
import sys
from pathlib import Path

import pytest

from tests.mount.tools import shell, shell_apart

AUTOMOUNTER = f"{sys.executable} {Path(__file__).with_name('automounter.py')}"


@pytest.mark.skipif(os.geteuid() != 0, reason="mount needs root")
def test_the_first_access_mounts(tmp_path):
    if "\tautofs\n" in Path("/proc/filesystems").read_text():
        output = shell_apart(AUTOMOUNTER, tmp_path)
    elif shutil.which("linux.uml"):
        init = tmp_path / "init"
        init.write_text(f"#!/bin/sh\nexec {AUTOMOUNTER}\n")
        init.chmod(0o755)
        machine = (
            f"mem=512M rootfstype=hostfs rootflags=/ ro con=null con0=null,fd:1 quiet uml_dir={tmp_path}"
        )
        output = shell(f"timeout 170 linux.uml {machine} init={init} | cat", tmp_path, timeout_s=175)
    else:
        pytest.skip("needs a kernel with autofs, or user-mode-linux")
    assert "failed:" not in output and "automounted fuseblk" in " ".join(output.split()), output
