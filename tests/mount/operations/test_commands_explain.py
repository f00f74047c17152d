"""What the commands tell a user at a terminal, and one whose cluster is down."""

import contextlib
import os
import pty
import select
import subprocess
import sys
import termios

import pytest

from tests.harness import COMMAND_TIMEOUT_S, pfs, refusal

COLUMNS = 80


@contextlib.contextmanager
def in_terminal(*arguments):
    """Run `pfs` on a terminal of its own. Yields the process and the terminal's other end."""
    master, slave = pty.openpty()
    termios.tcsetwinsize(slave, (24, COLUMNS))
    environment = {name: value for name, value in os.environ.items() if name not in ("COLUMNS", "LINES")}
    command = ["setsid", "--ctty", "--wait", sys.executable, "-P", "-m", "pfsfuse", *map(str, arguments)]
    process = subprocess.Popen(
        command, stdin=slave, stdout=slave, stderr=slave, env=environment | {"TERM": "xterm"}
    )
    os.close(slave)
    try:
        yield process, master
    finally:
        process.kill()
        process.wait()
        os.close(master)


def read_until(master, wanted=None):
    """Without `wanted`, until the program ends."""
    shown = b""
    with contextlib.suppress(OSError):
        while not (wanted and wanted in shown):
            assert select.select([master], [], [], COMMAND_TIMEOUT_S)[0], shown
            shown += os.read(master, 4096)
    return shown.decode()


@pytest.fixture(scope="module")
def mount(shared_cluster):
    return shared_cluster.mount()


def test_top_quits_on_q_and_restores_the_terminal(shared_cluster):
    with in_terminal("top", shared_cluster.config_path, "-d", "0.1") as (process, master):
        assert "SERVER" in read_until(master, b"CLIENT")
        os.write(master, b"q")
        read_until(master)
        assert process.wait(COMMAND_TIMEOUT_S) == 0
        assert termios.tcgetattr(master)[3] & termios.ECHO


def test_top_fits_the_terminal_and_keeps_the_end_of_a_name(shared_cluster, mount):
    with in_terminal("top", shared_cluster.config_path, "-d", "0.1", "-n", "1") as (_, master):
        lines = read_until(master).splitlines()
    assert max(map(len, lines)) == COLUMNS
    assert any(line.endswith(mount.path.name) for line in lines)


def test_bench_shows_progress_on_a_terminal_only(shared_cluster):
    arguments = "bench", shared_cluster.config_path, "--ops", "10", "--files", "1", "--size", "1"
    with in_terminal(*arguments) as (_, master):
        shown = read_until(master)
    assert "64/64" in shown and "10/10" in shown
    assert pfs(*arguments).stderr == ""


def test_a_stopped_cluster_names_its_mounts_and_how_to_start_it(make_cluster, mount, tmp_path):
    cluster = make_cluster()
    own = cluster.mount()
    report = pfs("down", cluster.directory).stdout
    assert f"fusermount3 -u {own}" in report and str(mount) not in report
    address = cluster.config.metadata_servers[0].address
    advice = f"{address}: Connection refused; start the cluster with: pfs up {cluster.directory}"
    for command in ("status", "fsck"):
        assert refusal(command, cluster.config_path).endswith(advice)
    late = cluster.mount_point()
    assert refusal("mount", cluster.config_path, late, "-o", f"log_file={late.log}").endswith(advice)
    elsewhere = tmp_path / "copy.toml"
    elsewhere.write_text(cluster.config_path.read_text())
    assert refusal("status", elsewhere).endswith(f"pfs serve metadata {elsewhere} metadata")
    cluster.expect_log("lease", "cannot reach")
