"""The frame of the `pfs` command, and the subcommands that need no server."""

import errno
import re
import socket
import stat
import subprocess
import sys

import click
import pytest

from pfsfuse.cli import main
from pfsfuse.config import load_config
from pfsfuse.errors import UserError, fail
from pfsfuse.system import logs
from pfsfuse.system.sd_notify import announce_ready
from tests.harness import pfs, refusal


def exit_status(error):
    @click.command()
    def command():
        raise error

    with pytest.raises(SystemExit) as caught:
        main.run(command, "pfs", [])
    return caught.value.code


@pytest.mark.parametrize(
    ("error", "line"),
    [
        (UserError("two\nlines"), "pfs: two lines\n"),
        (fail(errno.EIO, "fileserver-0 is away"), "pfs: fileserver-0 is away\n"),
        (FileNotFoundError(errno.ENOENT, "No such file", b"/x"), "pfs: /x: No such file\n"),
        (ExceptionGroup("", [ExceptionGroup("", [UserError("a")]), OSError("b")]), "pfs: a\n"),
    ],
)
def test_a_mistake_is_one_line(capsys, error, line):
    assert exit_status(error) == 1
    assert capsys.readouterr().err == line


def test_a_fault_of_the_program_is_not_hidden_behind_a_mistake():
    with pytest.raises(ExceptionGroup):
        exit_status(ExceptionGroup("", [UserError("a"), KeyError("b")]))


def test_exit_statuses():
    assert exit_status(click.exceptions.Exit(3)) == 3
    assert exit_status(KeyboardInterrupt()) == 130
    assert exit_status(BaseExceptionGroup("", [KeyboardInterrupt()])) == 130


def test_help_version_and_usage():
    sections = re.findall(r"(?m)^(\S.*):\n((?:  .*\n)+)", pfs("--help").stdout)
    listed = {heading: set(re.findall(r"(?m)^  (\w+)", rows)) for heading, rows in sections}
    assert {"up", "down", "serve", "init"} <= listed["Running a cluster"]
    assert {"status", "top"} <= listed["Watching"]
    assert set().union(*listed.values()) == set(main.pfs.list_commands(None))
    assert not {"main", "mount_helper", "_local"} & set(main.pfs.list_commands(None))
    assert pfs("--version").stdout.startswith("pfsfuse 0.")
    assert "No such command 'upp'" in refusal("upp")
    assert "pfs up --help" in refusal("up")


@pytest.mark.parametrize(
    ("typed", "meant"), [("stauts", "pfs status"), ("MOUNT", "pfs mount"), ("umount", "fusermount3 -u DIR")]
)
def test_a_mistyped_command_gets_a_suggestion(capsys, typed, meant):
    with pytest.raises(SystemExit) as caught:
        main.run(main.pfs, "pfs", [typed])
    assert caught.value.code == 2
    assert f"'{meant}'" in capsys.readouterr().err.partition("Did you mean")[2]


def test_completion(monkeypatch):
    assert "_PFS_COMPLETE" in pfs("completion", "fish").stdout
    for name, value in {
        "_PFS_COMPLETE": "bash_complete",
        "COMP_WORDS": "pfs serve m",
        "COMP_CWORD": "2",
    }.items():
        monkeypatch.setenv(name, value)
    assert pfs().stdout == "plain,metadata\n"


def test_init_writes_a_private_file_for_named_hosts(tmp_path):
    path = tmp_path / "etc" / "pfs.toml"
    hosts = [f"--fileserver={host}" for host in ("a.example", "a.example", "[::1]", "b.example:99")]
    pfs("init", path, "--metadata", "a.example", *hosts, "--set", "replicas=3")
    config = load_config(path)
    addresses = [str(server.address) for server in config.metadata_servers + config.file_servers]
    assert addresses == ["a.example:7400", "a.example:7410", "a.example:7411", "[::1]:7410", "b.example:99"]
    assert (config.replicas, stat.S_IMODE(path.stat().st_mode)) == (3, 0o600)
    assert "exists" in refusal("init", path, "--metadata", "a.example", *hosts)
    assert load_config(path) == config
    assert "there are: fileserver-0, fileserver-1" in refusal("serve", "fileserver", path, "nobody")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["up", "new", "--set", "stripe_width=4"], "above the number of file servers (3)"),
        (["up", "new", "--set", "lease"], "KEY=VALUE"),
        (["down", "new"], "holds no cluster"),
        (["init", "new", "--metadata", "a b", "--fileserver", "c"], "'a b' is no host"),
        (["serve", "metadata", "new"], "No such file"),
    ],
)
def test_a_refused_command_leaves_nothing_behind(tmp_path, arguments, cause):
    assert cause in refusal(*arguments, cwd=tmp_path)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("abstract", [False, True])
def test_readiness_is_announced_once(tmp_path, monkeypatch, abstract):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as listener:
        listener.bind("" if abstract else str(tmp_path / "socket"))
        name = listener.getsockname()
        monkeypatch.setenv("NOTIFY_SOCKET", "@" + name[1:].decode() if abstract else name)
        announce_ready()
        announce_ready()
        assert listener.recv(100) == b"READY=1"
        with pytest.raises(BlockingIOError):
            listener.recv(100)


def test_a_log_file_is_bounded_and_takes_any_name(tmp_path):
    script = f"""
import logging, pathlib
from pfsfuse.system import logs
logs.MAX_LOG_BYTES = 1000
logs.setup_logging("100%", pathlib.Path({str(tmp_path / "log")!r}))
for _ in range(500):
    logging.warning("bad block in %s", "\\udcff")
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, timeout=30)
    assert (result.returncode, result.stderr) == (0, b"")
    sizes = [file.stat().st_size for file in tmp_path.iterdir()]
    assert len(sizes) == 1 + logs.OLDER_LOGS and max(sizes) < 1100
    assert (tmp_path / "log").read_text().endswith(" WARNING 100%: bad block in \\udcff\n")
