"""Runs `pfs` in a forked child, which starts at once and can be a user who could not read this tree."""

import json
import os
import select
import signal
import sys
import tempfile
import traceback
from pathlib import Path

import click

from pfsfuse.cli import main
from tests.harness import COMMAND_TIMEOUT_S, Process

for _name in "snapshot", "clone", "quota", "watch":
    main.pfs.add_command(main.pfs.get_command(click.Context(main.pfs), _name))
LOADED = click.Group("pfs", main.pfs.commands)


class Running:
    """The child enters `cwd` as root, so the directories above need not let its user in."""

    def __init__(self, cwd, *arguments, user=0, groups=()):
        (output, output_end), (errors, errors_end) = os.pipe(), os.pipe()
        self.pid = os.fork()
        if not self.pid:
            status = 99
            try:
                os.dup2(output_end, 1), os.dup2(errors_end, 2), os.closerange(3, 4096)
                sys.stdout, sys.stderr = (open(fd, "w", encoding="utf-8", buffering=1) for fd in (1, 2))  # noqa: SIM115
                signal.signal(signal.SIGINT, signal.default_int_handler)
                os.chdir(cwd), os.setgroups(groups), os.setgid(user), os.setuid(user)
                main.run(LOADED, "pfs", list(map(str, arguments)))
            except SystemExit as ending:
                status = ending.code
            except BaseException:
                traceback.print_exc()
            finally:
                os._exit(status)
        os.close(output_end), os.close(errors_end)
        self.output, self.errors = open(output, "rb", 0), open(errors, "rb", 0)  # noqa: SIM115
        self._status = None

    def __enter__(self):
        return self

    def __exit__(self, *_):
        if self._status is None:
            os.kill(self.pid, signal.SIGKILL)
            self.status()
        self.output.close(), self.errors.close()

    def line(self, stream=None):
        stream = stream or self.output
        assert select.select([stream], [], [], COMMAND_TIMEOUT_S)[0], "it printed nothing"
        return stream.readline().decode().rstrip("\n")

    def status(self):
        if self._status is None:
            assert Process(self.pid).exits_within(COMMAND_TIMEOUT_S), "it did not end"
            self._status = os.waitstatus_to_exitcode(os.waitpid(self.pid, 0)[1])
        return self._status


def run(cwd, *arguments, **who):
    """It must succeed. Returns its output, decoded if that is JSON."""
    with Running(cwd, *arguments, **who) as running:
        output = running.output.read().decode()
        assert (running.errors.read().decode(), running.status()) == ("", 0)
    return json.loads(output) if "--json" in arguments else output


def refused(cwd, *arguments, **who):
    """It must fail with one line, which is returned."""
    with Running(cwd, *arguments, **who) as running:
        errors = running.errors.read().decode()
        assert running.status() in (1, 2) and running.output.read() == b"", errors
    (line,) = errors.splitlines()
    assert line.isprintable()
    return line


def new_directory(*mounts):
    """One that everybody may write to, as each mount sees it."""
    directory = Path(tempfile.mkdtemp(dir=mounts[0]))
    directory.chmod(0o777)
    return [mount / directory.name for mount in mounts]


def open_close(cluster):
    return f"consistency=open-close,cache_dir={cluster.directory}/cache-{len(cluster.mounts)}"
