"""Inflicts faults on a cluster in use, one after another, and judges what its users report."""

import contextlib
import itertools
import shutil
import stat
import sys
import tempfile
import time
import traceback
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from random import Random

import pfsfuse
from tests.faults.common import status_of
from tests.faults.faults import CAPACITY_MIB, LEASE_LOST, LEASE_S, RECOVERY_S, Fault, Faults
from tests.faults.judge import Cause, Judge
from tests.faults.users import PAUSE_S, Users
from tests.faults.watcher import Watcher
from tests.faults.workloads.base import WRITERS
from tests.harness import DAEMON_DEATHS, Cluster, wait_until

STEPS_BETWEEN_FAULTS = 3
SETTINGS = {
    "lease": LEASE_S,
    "stripe_size": "128KiB",
    "cache_size": "512KiB",
    "flush_interval": "1s",
    "capacity": f"{CAPACITY_MIB}MiB",
}
EXPECTED_LOGS = (
    *(LEASE_LOST, "lost its lease", "were lost with the lease", "lost a write to .*generation"),
    *("Pull failed: cannot reach", "was evicted", "did not outlive the last daemon", *DAEMON_DEATHS),
)
# Before it learns of its lost lease, a mount may use a file that was fenced, or freed if it had no name.
LOGS_OF_A_LOST_LEASE = (
    "cannot patch block .* it is missing",
    r"inode \d+ \(''\) has no good copy",
    "(a read failed|could not sync).*generation",
    "stores into a mapping of .* are lost",
)


class FaultRun:
    """One cluster, one seed. After each fault every writer and checker must get on before the next comes."""

    def __init__(
        self, directory: Path, seed: int, replicas: int, tell: Callable[[str], None], pause_s: float = PAUSE_S
    ) -> None:
        self._cluster = Cluster(directory, max(3, replicas), SETTINGS | {"replicas": replicas})
        self._seed, self._random, self._tell, self._pause_s = seed, Random(seed), tell, pause_s
        self._tally: Counter[str] = Counter()
        self._judge = Judge(self._tally)
        self._faults = Faults(self._cluster, replicas, self._random, self._judge)
        self._lost_leases = [0] * WRITERS

    def run(self, count: int, only: Collection[str] = ()) -> Counter[str]:
        """Raises AssertionError at the first broken promise. Returns counts of what happened."""
        deck = [fault for fault in self._faults.deck() if not only or fault.__name__ in only]
        assert deck, f"none of {', '.join(only)} applies to this number of replicas"
        with self._cluster as cluster, contextlib.ExitStack() as stack:
            mounts = [cluster.mount() for _ in range(WRITERS)]
            client = stack.enter_context(pfsfuse.connect(cluster.config_path))
            client.mkdir("/run")
            client.set_quota("/run", max_bytes=1 << 30, max_files=1 << 20)
            self._watcher = Watcher(client, "/run")
            stack.callback(self._watcher.stop)
            self._users = Users([mount / "run" for mount in mounts], self._seed, self._pause_s)
            stack.callback(self._abandon_users)
            self._recover(began_at := time.monotonic())
            for number, fault in enumerate(itertools.islice(self._shuffled(deck), count), 1):
                began_at = time.monotonic()
                time.sleep(self._random.uniform(0, 0.1))
                self._tell(f"{time.strftime('%T')} fault {number}: {fault()}")
                self._tally[fault.__name__.replace("_", " ")] += 1
                self._recover(began_at)
            cluster.revive()
            report = self._judge.take(self._users.stop())
            for mount in cluster.mount(), *mounts:
                self._judge.take(self._users.check_everything(mount / "run"))
            self._watcher.compare(mounts[0] / "run", RECOVERY_S)
            _compare_quota(client, mounts[0] / "run")
            self._conclude(began_at)
            assert not status_of(cluster).damaged_files, "the cluster reports lost blocks"
            self._tally.update({"acknowledged steps": sum(report.writes), "checks": sum(report.checks)})
            self._tally["events watched"] = self._watcher.events
        return self._tally

    def _shuffled(self, deck: list[Fault]) -> Iterator[Fault]:
        """Whole decks, so that even a short run has every kind."""
        while True:
            yield from self._random.sample(deck, len(deck))

    def _recover(self, fault_at: float) -> None:
        """Wait until every writer and checker has finished some steps since the fault ended."""
        before = self._judge.take(self._users.report())

        def all_have_worked() -> bool:
            now = self._judge.take(self._users.report())
            counts = zip(before.writes + before.checks, now.writes + now.checks, strict=True)
            return all(new >= old + STEPS_BETWEEN_FAULTS for old, new in counts)

        wait_until(all_have_worked, "every writer and checker to get on", RECOVERY_S)
        self._conclude(fault_at)

    def _conclude(self, fault_at: float) -> None:
        for number in range(WRITERS):
            if (lost := self._faults.lost_leases(number)) > self._lost_leases[number]:
                self._tally["lost leases"] += lost - self._lost_leases[number]
                self._lost_leases[number] = lost
                self._judge.begin(Cause.LEASE_LOST, number, fault_at)
                self._cluster.expect_log(*LOGS_OF_A_LOST_LEASE)
        self._judge.conclude()
        self._watcher.check()
        expected = *EXPECTED_LOGS, *self._faults.lasting_logs
        self._cluster.expect_log(*expected)
        self._cluster.check_logs()
        self._cluster.expect_log(*expected)  # for the check at the cluster's exit

    def _abandon_users(self) -> None:
        self._cluster.revive()  # or their last closes would wait
        self._users.kill()


def _compare_quota(client: pfsfuse.Client, top: Path) -> None:
    """A file without a name counts until its dead holder's lease has ended."""
    inodes = {status.st_ino: status for status in map(Path.lstat, top.rglob("*"))}.values()
    walked = sum(status.st_size for status in inodes if stat.S_ISREG(status.st_mode)), len(inodes)

    def is_exact() -> bool:
        (quota,) = client.list_quotas("/run")
        return (quota.used_bytes, quota.used_files) == walked

    wait_until(is_exact, f"the quota to count {walked}, as a walk does", 5 * LEASE_S)


def run_job(seed: int, replicas: int, faults: int, only: list[str], jobs: int) -> Counter[str] | str:
    """Returns the counts, or why the run failed. More jobs get slower users, to keep the load the same."""
    directory, output = Path(tempfile.mkdtemp(prefix="pfs-faults-")), sys.stdout

    def tell(line: str) -> None:
        print(f"[{seed}] {line}" if jobs > 1 else line, file=output, flush=True)

    tell(f"seed {seed}, replicas {replicas}, cluster in {directory}")
    try:
        tally = FaultRun(directory, seed, replicas, tell, jobs * PAUSE_S).run(faults, only)
    except Exception:
        tell(traceback.format_exc(limit=-3))
        return f"FAILED with --seed {seed} --replicas {replicas}; the data and logs stay in {directory}"
    shutil.rmtree(directory)
    return tally
