"""A machine without the FUSE device or its library is told what to install."""

import os
import re
import subprocess
import sys
from importlib.util import find_spec

import pytest

from tests.harness import COMMAND_TIMEOUT_S, pfs

pytestmark = pytest.mark.skipif(os.geteuid() != 0, reason="hiding files needs root")


@pytest.mark.parametrize(
    ("hide", "message"),
    [
        ("mount -t tmpfs tmpfs /dev", "/dev/fuse is missing"),
        ("mount --bind /dev/null {library}", "libfuse 3 is missing"),
    ],
)
def test_the_message_names_the_package(tmp_path, hide, message):
    pfs("init", tmp_path / "pfs.toml", "--metadata", "127.0.0.1", "--fileserver", "127.0.0.1")
    needed = subprocess.check_output(["ldd", find_spec("pyfuse3").origin], text=True)
    script = hide.format(library=re.findall(r"libfuse3\S* => (\S+)", needed)[0]) + ' && exec "$@"'
    (tmp_path / "m").mkdir()
    mount = sys.executable, "-m", "pfsfuse", "mount", tmp_path / "pfs.toml", tmp_path / "m"
    # In a network of its own too, where it can reach no cluster.
    command = ["unshare", "--mount", "--net", "sh", "-c", script, "-", *mount]
    result = subprocess.run(command, capture_output=True, text=True, timeout=COMMAND_TIMEOUT_S)
    assert (result.returncode, result.stderr.count("\n")) == (1, 1), result.stderr
    assert message in result.stderr and "apt install fuse3" in result.stderr
