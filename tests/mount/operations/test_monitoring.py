"""`pfs status`, `top` and `tokens`, the metrics routes and the status page, over one busy cluster."""

import base64
import contextlib
import fcntl
import json
import os
import pty
import pwd
import signal
import socket
import subprocess
import sys
import threading

import pytest
import tomlkit
from prometheus_client.parser import text_string_to_metric_families

from pfsfuse.cli.cluster._local import free_addresses
from tests.browser import find_chromium, open_browser
from tests.gateway.harness import Client, gateway_process, read_to_end
from tests.harness import Cluster, Mount, pfs, refusal, wait_until

MIB, BLOCK = 1 << 20, 1 << 16
HOSTILE = "<img src=x onerror=alert(1)>[red]"
TOKEN = "open-sesame"


@pytest.fixture(scope="module")
def watched(tmp_path_factory):
    """A cluster whose servers all offer metrics."""
    with Cluster(tmp_path_factory.mktemp("watched")) as cluster:
        cluster.down()
        document = tomlkit.parse(cluster.config_path.read_text())
        entries = [*document["metadata_servers"], *document["file_servers"]]
        taken = {entry["address"] for entry in entries}
        free = [address for address in free_addresses(10) if str(address) not in taken]
        cluster.web = {}
        for entry, address in zip(entries, free, strict=False):
            entry["metrics"] = str(address)
            cluster.web[entry["name"]] = Client(address.port, "/")
        cluster.config_path.write_text(tomlkit.dumps(document))
        cluster.up()
        cluster.web["mount"] = Client(free[-1].port, "/")
        cluster.mount({"metrics": free[-1]})
        strange = Mount(cluster.directory / HOSTILE, cluster.directory / "run" / "strange.log")
        strange.path.mkdir()
        cluster.mounts.append(strange)
        pfs("mount", cluster.config_path, strange, "-o", f"log_file={strange.log}")
        yield cluster


def status(cluster):
    return json.loads(pfs("status", cluster.config_path, "--json", check=False).stdout)


def tokens(cluster, path):
    return json.loads(pfs("tokens", cluster.config_path, path, "--json").stdout)


def scrape(client):
    answer = client.get("metrics")
    assert answer.status == 200
    families = text_string_to_metric_families(answer.body.decode())
    return {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}


@contextlib.contextmanager
def shared_file(cluster, name):
    """One mount writes the first 6 MiB and holds a lock; the other writes the rest and waits for it."""
    a, b = cluster.mounts[:2]
    with open(a / name, "wb", buffering=0) as first:
        first.write(bytes(9 * MIB))
        os.fsync(first.fileno())
        os.pwrite(first.fileno(), b"a", 0)
        with open(b / name, "r+b", buffering=0) as second:
            os.pwrite(second.fileno(), b"b", 6 * MIB)
            fcntl.lockf(first, fcntl.LOCK_EX, MIB, 2 * MIB)
            waiter = threading.Thread(target=fcntl.lockf, args=(second, fcntl.LOCK_SH, 10, 2 * MIB))
            waiter.start()
            try:
                wait_until(lambda: tokens(cluster, name)["waiters"], "the second lock to wait", 30)
                yield
            finally:
                fcntl.lockf(first, fcntl.LOCK_UN)
                waiter.join()


@contextlib.contextmanager
def traffic(cluster):
    stop = threading.Event()

    def work():
        a, b = cluster.mounts[:2]
        for _ in range(2000):
            (a / "busy").write_bytes(bytes(3 * MIB))
            with open(b / "busy", "rb") as file:
                file.read(2 * MIB)
            if stop.wait(0.1):
                return

    worker = threading.Thread(target=work)
    worker.start()
    try:
        yield
    finally:
        stop.set()
        worker.join()


def test_status_shows_servers_space_and_clients(watched):
    (watched.mounts[0] / "three").write_bytes(bytes(3 * MIB))
    wait_until(lambda: status(watched)["clients"][0]["counters"]["written_bytes"] >= 3 * MIB, "a renewal", 30)
    shown = status(watched)
    assert (shown["health"], shown["problems"]) == ("healthy", [])
    assert [server["name"] for server in shown["file_servers"]] == watched.file_servers
    assert all(server["up"] and server["used_bytes"] >= MIB for server in shown["file_servers"])
    table = pfs("status", watched.config_path).stdout
    assert "is healthy" in table and str(watched.config.file_servers[2].address) in table and HOSTILE in table


def test_tokens_shows_ranges_locks_and_waiters_and_takes_nothing(watched):
    with shared_file(watched, "shared"):
        shown = tokens(watched, "/shared")
        first, second = sorted(shown["holders"], key=lambda holder: holder["client"])
        assert (first["write"], second["write"]) == ([[0, 6 * MIB // BLOCK]], [[6 * MIB // BLOCK, None]])
        [lock], [waiter] = shown["locks"], shown["waiters"]
        assert (lock["client"], lock["pid"], lock["range"]) == (
            first["client"],
            os.getpid(),
            [2 * MIB, 3 * MIB],
        )
        assert waiter["client"] == second["client"]
        assert waiter["wants"] == f"shared fcntl lock on bytes {2 * MIB}-{2 * MIB + 9}"
        table = pfs("tokens", watched.config_path, watched.mounts[1] / "shared").stdout
        assert "0-95" in table and "96-end" in table and waiter["wants"] in table
        assert tokens(watched, "shared")["holders"] == shown["holders"]
    assert refusal("tokens", watched.config_path, "/shared/x").endswith("/shared/x: Not a directory")
    assert refusal("tokens", watched.config_path, "/\x1b[2J").endswith(r"/\x1b[2J: No such file or directory")


def test_top_shows_rates(watched):
    command = [sys.executable, "-m", "pfsfuse", "top", watched.config_path, "-d", "0.3"]
    with traffic(watched), subprocess.Popen([*command, "--json", "-n", "200"], stdout=subprocess.PIPE) as top:
        for line in top.stdout:
            rates = json.loads(line)["rates"]
            writer, reader, *_ = *rates["clients"].values(), {}, {}
            stored = sum(server["written_bytes"] for server in rates["file_servers"].values())
            if (
                seen := stored
                and writer.get("written_bytes")
                and reader.get("revocations")
                and reader["read_bytes"]
            ):
                break
        top.terminate()
    assert seen
    terminal, screen = pty.openpty()
    with subprocess.Popen(
        command,
        stdout=screen,
        env=os.environ | {"COLUMNS": "250", "TERM": "xterm"},
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job ignores it
    ) as top:
        os.close(screen)
        drawn = b""
        while HOSTILE.encode() not in drawn:
            drawn += os.read(terminal, 4096)
        top.send_signal(signal.SIGINT)
        with contextlib.suppress(OSError):
            while chunk := os.read(terminal, 4096):
                drawn += chunk
    os.close(terminal)
    assert (
        top.returncode == 130 and b"REVOKED/s" in drawn and b"\x1b[?1049l" in drawn
    )  # the screen is restored


def test_metrics_count_what_happened(watched):
    before = {name: scrape(client) for name, client in watched.web.items()}
    (watched.mounts[0] / "counted").write_bytes(bytes(3 * MIB))

    def growth(name, *key):
        return scrape(watched.web[name])[key] - before[name].get(key, 0)

    assert growth("mount", "pfsfuse_mount_written_bytes_total") == 3 * MIB
    assert growth("mount", "pfsfuse_mount_kernel_requests_total", "create") == 1
    assert growth("metadata", "pfsfuse_metadata_requests_total", "Create") == 1
    for name in watched.file_servers:
        assert growth(name, "pfsfuse_fileserver_written_bytes_total", name) == MIB
    assert {client.get("health").body for client in watched.web.values()} == {b"ok\n"}


def test_the_metrics_route_outlasts_idlers_and_rubbish(watched):
    client = watched.web["fileserver-0"]
    with contextlib.ExitStack() as stack:
        for _ in range(40):
            stack.enter_context(socket.create_connection(("127.0.0.1", client.port)))
        with socket.create_connection(("127.0.0.1", client.port), timeout=20) as stranger:
            stranger.sendall(b"\x16\x03 no HTTP\r\n\r\n")
            assert read_to_end(stranger) == b""
        assert [client.get("health").status, client.get("x").status, client.put("metrics").status] == [
            200,
            404,
            405,
        ]
    taken = f"metrics={client.port},log_file={watched.mounts[0].log}"
    assert "port is in use" in refusal("mount", watched.config_path, watched.mount_point(), "-o", taken)


def test_the_status_page_follows_the_gateways_access_rules(watched, tmp_path):
    (tmp_path / "token").write_text(TOKEN)
    root = watched.mounts[0]
    (root / "private").mkdir(0o700)
    (root / os.fsdecode(b"caf\xe9")).write_bytes(b"12345")
    stranger = ["--user", pwd.getpwnam("nobody").pw_name] if os.geteuid() == 0 else []
    with gateway_process(watched.config_path, "--token-file", tmp_path / "token", *stranger) as files:
        page = Client(files.port, "/status/")
        bearer = {"authorization": f"Bearer {TOKEN}"}
        basic = {"authorization": "Basic " + base64.b64encode(f"any:{TOKEN}".encode()).decode()}
        for route in ("", "page.js", "cluster", "file?path=/"):
            for wrong in ({}, {"authorization": "Basic YTpi"}, {"authorization": "Basic é="}):
                assert page.get(route, **wrong).status == 401
            assert page.get(route, host="evil.example.test", **bearer).status == 403
            assert page.get(route, **bearer).status == page.get(route, **basic).status == 200
        assert files.get(**basic).status == 401  # a password that the browser remembers opens no file
        assert page.put("cluster", **bearer).status == 405
        assert json.loads(page.get("file?path=/caf%E9", **bearer).body)["size"] == 5
        assert page.get("file?path=/private/absent", **bearer).status == (403 if stranger else 404)


@pytest.mark.skipif(not find_chromium(), reason="needs Chromium")
def test_the_status_page_in_a_browser(watched, tmp_path):
    (tmp_path / "token").write_text(TOKEN)
    with (
        gateway_process(watched.config_path, "--token-file", tmp_path / "token") as gateway,
        shared_file(watched, HOSTILE),
        traffic(watched),
        open_browser(tmp_path / "profile") as browser,
    ):
        browser.call("Page.navigate", url=f"http://me:{TOKEN}@127.0.0.1:{gateway.port}/status")
        browser.wait_for("#health", "healthy")
        browser.evaluate("document.querySelector('#path').focus()")
        browser.call("Input.insertText", text=f"/{HOSTILE}")
        browser.evaluate("document.querySelector('button').click()")
        browser.wait_for("#file", "9.0 MiB committed")
        browser.wait_for("#servers path.write[d*='L']")
        browser.wait_for("#clients", "MiB")
        browser.screenshot(tmp_path / "status.png")

        assert browser.each("#servers h3") == watched.file_servers
        legend = browser.each("#servers article:first-child .legend span")
        assert [key.split()[2] for key in legend] == ["used", "other", "free"]
        assert any(HOSTILE in cell for cell in browser.each("#clients td"))
        assert len(browser.each("#file rect.stripe")) == 9
        assert sorted(browser.each("#file rect.write")) == [
            "write: 0 B to 6.0 MiB",
            "write: 6.0 MiB to the end",
        ]
        assert browser.each("#file rect.lock") == ["lock: 2.0 MiB to 3.0 MiB"]
        assert "shared fcntl lock" in browser.each("#file table")[0]
        assert browser.each("img") == browser.reported("Runtime.exceptionThrown") == []
        assert browser.reported("Log.entryAdded") == []
        loaded = [event["request"]["url"] for event in browser.reported("Network.requestWillBeSent")]
        assert loaded and all(f"127.0.0.1:{gateway.port}/status" in url for url in loaded)


def test_exit_codes_and_health_follow_failures(watched):
    watched.kill("fileserver-1")
    degraded = pfs("status", watched.config_path, check=False)
    assert degraded.returncode == 1 and "fileserver-1 is down" in degraded.stdout
    assert f"pfs server replace {watched.config_path} fileserver-1" in degraded.stdout
    health = watched.web["metadata"].get("health")
    assert (health.status, health.body) == (503, b"fileserver-1 is down\n")
    assert scrape(watched.web["metadata"])["pfsfuse_cluster_fileserver_up", "fileserver-1"] == 0

    watched.kill("metadata")
    down = pfs("status", watched.config_path, "--json", check=False)
    assert (down.returncode, json.loads(down.stdout)["health"]) == (2, "down")
    assert down.stderr.startswith("pfs: cannot reach metadata at") and down.stderr.count("\n") == 1
    wait_until(lambda: watched.web["mount"].get("health").status == 503, "the mount to notice")

    watched.up()
    wait_until(lambda: pfs("status", watched.config_path, check=False).returncode == 0, "recovery", 30)
    wait_until(lambda: watched.web["mount"].get("health").status == 200, "the mount to recover")
