"""Rates, health and text, without a cluster."""

import subprocess
import sys

import pytest

from pfsfuse.monitoring import text
from pfsfuse.monitoring.overview import Meter
from pfsfuse.monitoring.problems import KINDS, find_problems
from pfsfuse.protocol.messages.data import Health
from pfsfuse.protocol.messages.status import ClientStatus, ServerStatus, Status
from pfsfuse.servers.metadata.service.metrics import metadata_reading


def status(uptime_s=0.0, *, heard_at_s=0.0, read=0, free=50, rebuilding=0, repairs=0):
    server = ServerStatus("one", "host:1", "active", True, Health(100, free, 0, rebuilding, read, 0, 0))
    client = ClientStatus(7, "me", True, 1, heard_at_s, {"metadata_requests": 1, "read_bytes": read})
    return Status("metadata", uptime_s, False, 1, repairs, 0, [server], [client], {})


def test_a_clients_rate_spans_its_reports_and_not_our_looks():
    meter = Meter()
    assert meter.activity(status(10, heard_at_s=9, read=100)).clients == {}
    assert meter.activity(status(11, heard_at_s=9, read=100)).clients == {}
    for now in (12, 13):
        assert meter.activity(status(now, heard_at_s=12, read=400)).clients[7]["read_bytes"] == 100


@pytest.mark.parametrize("after", [status(11, read=5), status(2, read=500)])
def test_a_restart_gives_no_rate_rather_than_a_wrong_one(after):
    meter = Meter()
    meter.activity(status(10, read=100))
    assert meter.activity(after).file_servers == {}
    later = status(after.uptime_s + 2, read=after.file_servers[0].health.read_bytes + 8)
    assert meter.activity(later).file_servers["one"]["read_bytes"] == 4


def test_problems():
    assert find_problems(status(free=5)) == []
    assert [problem.text for problem in find_problems(status(free=4, rebuilding=9, repairs=2))] == [
        "one is rebuilding",
        "one has less than 5% free",
        "2 files lack a replica",
    ]


def test_every_kind_of_problem_reaches_the_metrics_and_has_a_next_step():
    bad = status(free=0, rebuilding=1, repairs=1)
    bad.in_grace = bad.metadata_full = bad.backup_overdue = True
    bad.damaged_files, bad.metadata_damage = 1, "Restore a backup."
    bad.file_servers[0].health.failure = "its disk failed"
    bad.file_servers.append(ServerStatus("two", "host:2", "active", False, None, "it is another's store"))
    bad.clients[0].recent_failed_changes = 2
    problems = find_problems(bad)
    assert sorted(problem.kind for problem in problems) == sorted(KINDS)
    assert all(problem.next_step for problem in problems)
    assert any("another's store" in problem.next_step for problem in problems)
    counts = {
        m.labels["kind"]: m.value for m in metadata_reading(bad).metrics if m.name == "cluster_problems"
    }
    assert counts == dict.fromkeys(KINDS, 1)


def test_text():
    assert [text.size(n) for n in (0, 1023, 1536, 3 << 40)] == ["0 B", "1023 B", "1.5 KiB", "3.0 TiB"]
    assert text.table(("A", "B"), [["\x9b{0}\udce9", 1]], (0,)) == "A              B\n\\x9b{0}\\udce9  1"


def test_prometheus_is_loaded_only_when_configured():
    program = "import sys, pfsfuse.servers.fileserver.__main__, pfsfuse.servers.metadata.__main__\n"
    program += "print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert "pfsfuse.monitoring.metrics" in loaded and not {"prometheus_client", "h11"} & set(loaded)


def test_a_name_cannot_forge_a_line_in_a_log():
    program = (
        "import logging, pfsfuse.system.logs as l; l.setup_logging('x')\nlogging.error('%s', 'a\\n\\x1b[2J')"
    )
    logged = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stderr
    assert logged.endswith(" ERROR x: a\\n\\x1b[2J\n") and logged.count("\n") == 1
