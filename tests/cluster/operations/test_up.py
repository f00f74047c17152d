"""`pfs up` and `pfs down` with real servers."""

import shutil
import socket
import stat
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.harness import Process, pfs, refusal

NAMES = ["metadata", "fileserver-0", "fileserver-1", "fileserver-2"]


def pids(cluster):
    return {name: cluster.pid(name) for name in NAMES if cluster.is_running(name)}


def test_up_again_starts_only_what_is_down_on_the_same_ports(cluster):
    config, before = cluster.config, pids(cluster)
    assert stat.S_IMODE(cluster.config_path.stat().st_mode) == 0o600
    cluster.expect_log("fileserver-1")
    cluster.kill("fileserver-1")
    with ThreadPoolExecutor() as threads:
        results = list(threads.map(lambda _: pfs("up", cluster.directory), range(2)))
    assert sorted(r.stdout.splitlines()[0] for r in results) == ["Already running.", "Started fileserver-1."]
    assert [name for name in NAMES if cluster.pid(name) != before[name]] == ["fileserver-1"]
    assert cluster.config == config
    for server in config.metadata_servers + config.file_servers:
        socket.create_connection((server.address.host, server.address.port), timeout=5).close()
    assert "lists 3 file servers" in refusal("up", cluster.directory, "--servers", 4)


def test_down_stops_a_frozen_server_and_needs_no_configuration(cluster):
    before, text = pids(cluster), cluster.config_path.read_text()
    cluster.freeze("fileserver-0")
    cluster.config_path.write_text("broken")
    cluster.down()
    cluster.config_path.write_text(text)
    assert all(Process(pid).exits_within(0) for pid in before.values())
    assert list(cluster.directory.glob("run/*.pid")) == []


def test_pid_files_of_strangers_zombies_and_garbage_are_not_trusted(cluster):
    cluster.down()
    with (
        subprocess.Popen([sys.executable, "-c", "input()"], stdin=subprocess.PIPE) as stranger,
        subprocess.Popen(["true"]) as zombie,
    ):
        for step in (cluster.down, cluster.up):
            for name, content in zip(NAMES, (stranger.pid, zombie.pid, "garbage", -1), strict=True):
                (cluster.directory / "run" / f"{name}.pid").write_text(str(content))
            step()
        assert stranger.poll() is None
        stranger.kill()
    assert list(pids(cluster)) == NAMES


def test_a_port_in_use_is_named(cluster):
    cluster.down()
    address = cluster.config.file_servers[2].address
    cluster.expect_log(str(address.port))
    with socket.create_server((address.host, address.port)):
        line = refusal("up", cluster.directory)
    assert "fileserver-2" in line and str(address.port) in line and "in use" in line


def test_a_lost_disk_is_formatted_only_on_request(cluster):
    cluster.down()
    shutil.rmtree(cluster.directory / "fileserver-0")
    cluster.expect_log("fileserver-0")
    assert "fileserver-0 did not start" in refusal("up", cluster.directory)
    pfs("up", cluster.directory, "--replace", "fileserver-0")
    assert list(pids(cluster)) == NAMES


def test_set_restarts_the_servers_only_for_a_key_of_the_whole_cluster(cluster):
    before = pids(cluster)
    cluster.up({"cache_size": "8MiB"})
    assert (cluster.config.cache_bytes, pids(cluster)) == (8 << 20, before)
    cluster.up({"lease": "5s"})
    assert cluster.config.lease_s == 5
    assert [name for name in NAMES if pids(cluster)[name] != before[name]] == NAMES


@pytest.mark.parametrize(("setting", "cause"), [("leese=2", "'lease'"), ("cluster=other", "did not start")])
def test_a_refused_setting_leaves_the_old_file_and_a_running_cluster(cluster, setting, cause):
    text = cluster.config_path.read_text()
    cluster.expect_log("other")
    assert cause in refusal("up", cluster.directory, "--set", setting)
    assert cluster.config_path.read_text() == text
    assert list(pids(cluster)) == NAMES


def test_a_directory_called_servers_does_not_shadow_the_package(cluster, tmp_path):
    (tmp_path / "servers").mkdir()
    (tmp_path / "servers" / "__init__.py").write_text("raise SystemExit('shadowed')")
    line = refusal("serve", "fileserver", cluster.config_path, "fileserver-0", cwd=tmp_path)
    assert "in use" in line
