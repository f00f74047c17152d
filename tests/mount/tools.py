"""Shell commands and counters for tests through real mounts."""

import json
import os
import shlex
import stat
import subprocess
import sys
import textwrap
from pathlib import Path

from tests.harness import ROOT

NOBODY = 65534
# For a new mount namespace, whose copies of other tests' mounts would keep their daemons alive.
LEAVE_OTHER_MOUNTS = "umount --all --lazy --no-canonicalize --types fuse,fuse.pfsfuse || true\n"


def shell(script, cwd, *, check=True, timeout_s=120, **options):
    """Run bash, which stops at the first failure. Returns its output, or without `check` the result."""
    result = subprocess.run(
        ["bash", "-euo", "pipefail", "-c", script],
        cwd=cwd,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        timeout=timeout_s,
        text=True,
        errors="surrogateescape",
        **options,
    )
    if not check:
        return result
    assert result.returncode == 0, f"{script}\n{result.stdout}{result.stderr}"
    return result.stdout


def python(program, *arguments):
    """Start a program that the test talks to by lines."""
    command = [sys.executable, "-u", "-c", textwrap.dedent(program), *map(str, arguments)]
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)


def counters(path):
    return json.loads(os.getxattr(path, "user.pfs.stats"))


class Counted:
    """`with Counted(mount) as spent:` leaves in `spent` how far each counter rose."""

    def __init__(self, path):
        self._path, self._spent = path, {}

    def __enter__(self):
        self._before = counters(self._path)
        return self._spent

    def __exit__(self, *_):
        self._spent.update({key: value - self._before[key] for key, value in counters(self._path).items()})


def as_user(user, group):
    """The words that start a command as this user, who can then run the code under test wherever it lies."""
    folders = (folder for path in (ROOT, Path(sys.executable).resolve()) for folder in (path, *path.parents))
    is_open = all(folder.stat().st_mode & stat.S_IXOTH for folder in folders)
    reading = "" if is_open else " --inh-caps=+dac_read_search --ambient-caps=+dac_read_search"
    return f"setpriv --reuid={user} --regid={group} --clear-groups{reading}"


def shell_apart(script, cwd):
    """Like `shell`, in a mount namespace of its own."""
    return shell(f"unshare --mount bash -ec {shlex.quote(LEAVE_OTHER_MOUNTS + script)}", cwd)
