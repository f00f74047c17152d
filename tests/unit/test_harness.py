"""The check that makes every cluster test fail on an unexpected complaint in a log."""

import pytest

from tests.harness import Cluster

TIME = "2030-01-01 00:00:00.000"


@pytest.fixture
def log(tmp_path):
    (tmp_path / "run").mkdir()
    return tmp_path / "run" / "metadata.log"


@pytest.mark.parametrize(
    "complaint", [f"{TIME} WARNING m: odd", f"{TIME} ERROR m: odd", "Traceback (most recent call last):\nodd"]
)
def test_a_complaint_fails_once_unless_it_was_expected(tmp_path, log, complaint):
    log.write_text(f"{TIME} INFO m: serving\n{complaint}\n")
    tolerant, strict = Cluster(tmp_path), Cluster(tmp_path)
    tolerant.expect_log("odd")
    tolerant.check_logs()
    strict.expect_log("something else")
    with pytest.raises(AssertionError, match="1 unexpected"):
        strict.check_logs()
    strict.check_logs()


def test_an_expectation_ends_at_the_next_check(tmp_path, log):
    cluster = Cluster(tmp_path)
    cluster.expect_log("odd")
    cluster.check_logs()
    log.write_text(f"{TIME} WARNING m: odd\n")
    with pytest.raises(AssertionError, match="odd"):
        cluster.check_logs()


def test_only_a_crashed_mount_may_lose_its_lease_after_a_check(tmp_path, log):
    cluster = Cluster(tmp_path)
    crashed, other = cluster.mount_point(), cluster.mount_point()
    cluster.crash(crashed)
    cluster.check_logs()
    log.write_text(
        "".join(f"{TIME} WARNING m: client 1 (h:2 mount {it}) lost its lease\n" for it in (crashed, other))
    )
    with pytest.raises(AssertionError, match=r"1 unexpected.*\n.*mount-1"):
        cluster.check_logs()
