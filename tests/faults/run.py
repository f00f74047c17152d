"""Inflicts faults on a cluster in use, one after another, and judges what its users report.

No server stays away for `io_timeout`, so no call may fail, except on a mount that is killed or loses its
lease. With replicas, one file server also stays away across other faults, and work must go on without it.
"""

import contextlib
import math
import signal
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from random import Random

from pfsfuse.cli.cluster._process import Daemon, start
from tests.faults.users import FailedStep, Report, Users
from tests.faults.workloads import WRITERS
from tests.harness import Cluster, wait_until

LEASE_S = 2.0
RECOVERY_S = 90.0
STEPS_BETWEEN_FAULTS = 3
SETTINGS = {"lease": LEASE_S, "stripe_size": "128KiB", "cache_size": "512KiB", "flush_interval": "1s"}
LEASE_LOST = "the lease ran out"
LEASE_LOSSES = LEASE_LOST, "lost its lease", "were lost with the lease", "lost a write to .*generation"


@dataclass
class Outage:
    """A time in which one mount's calls may fail."""

    mount: int
    began_at: float
    ended_at: float = math.inf

    def excuses(self, step: FailedStep) -> bool:
        return step.mount == self.mount and step.began_at <= self.ended_at and self.began_at <= step.ended_at


class FaultRun:
    def __init__(self, directory: Path, seed: int, replicas: int, tell: Callable[[str], None]) -> None:
        self._cluster = Cluster(directory, max(3, replicas), SETTINGS | {"replicas": replicas})
        self._seed, self._random, self._replicas, self._tell = seed, Random(seed), replicas, tell
        self._outages: list[Outage] = []
        self._unjudged: list[FailedStep] = []
        self._lost_leases = [0] * WRITERS
        self._absent: str | None = None  # the file server that is left dead or frozen
        self._tally: Counter[str] = Counter()

    def run(self, faults: int) -> Counter[str]:
        """Raises AssertionError at the first broken promise. Returns counts of what happened."""
        with self._cluster as cluster, contextlib.ExitStack() as stack:
            cluster.expect_log(*LEASE_LOSSES, "Pull failed: cannot reach")
            mounts = [cluster.mount() for _ in range(WRITERS)]
            (mounts[0] / "run").mkdir()
            self._users = Users([mount / "run" for mount in mounts], self._seed)
            stack.callback(self._abandon_users)
            self._recover(time.monotonic())
            for number, fault in enumerate(self._schedule(faults), 1):
                began_at = time.monotonic()
                time.sleep(self._random.uniform(0, 0.1))
                self._tell(f"{time.strftime('%T')} fault {number}: {fault()}")
                self._tally[fault.__name__.strip("_").replace("_", " ")] += 1
                self._recover(began_at)
            cluster.revive()
            report = self._judge(self._users.stop())
            for mount in *mounts, cluster.mount():
                self._judge(self._users.check_everything(mount / "run"))
            self._excuse_failures(began_at)
            self._tally.update({"acknowledged steps": sum(report.writes), "checks": sum(report.checks)})
        return self._tally

    def _schedule(self, count: int) -> list[Callable[[], str]]:
        """Shuffled decks, so that even a short run has every kind."""
        deck = [self._kill_metadata_server, self._freeze_metadata_server, self._kill_file_server]
        deck += [self._freeze_file_server, self._kill_mount, self._freeze_mount, self._outlast_lease]
        deck += [self._kill_several_servers, self._stop_server]
        deck += [self._leave_file_server_away] * (2 if self._replicas >= 3 else 0)
        decks = [self._random.sample(deck, len(deck)) for _ in range(math.ceil(count / len(deck)))]
        return [fault for shuffled in decks for fault in shuffled][:count]

    def _kill_metadata_server(self) -> str:
        return self._crash(["metadata"])

    def _kill_file_server(self) -> str:
        return self._crash([self._file_server()])

    def _kill_several_servers(self) -> str:
        names = ["metadata", *self._cluster.file_servers]
        chosen = self._random.sample(names, self._random.randint(2, len(names)))
        return self._crash([name for name in chosen if name != self._absent])

    def _stop_server(self) -> str:
        name = self._random.choice(["metadata", self._file_server()])
        self._cluster.kill(name, signal.SIGTERM)
        self._start([name])
        return f"stopped and started {name}"

    def _freeze_metadata_server(self) -> str:
        return self._pause("metadata")

    def _freeze_file_server(self) -> str:
        return self._pause(self._file_server())

    def _leave_file_server_away(self) -> str:
        """The one that was away returns, behind, and another goes at once."""
        name, how = self._file_server(), self._random.choice(["kill", "freeze"])
        if self._absent and self._cluster.is_running(self._absent):
            self._cluster.thaw(self._absent)
        elif self._absent:
            self._start([self._absent])
        getattr(self._cluster, how)(name)
        self._absent = name
        return f"{how} {name}, and leave it so"

    def _kill_mount(self) -> str:
        number = self._random.randrange(WRITERS)
        mount = self._cluster.mounts[number]
        self._outages.append(Outage(number, time.monotonic()))
        mount.kill()
        self._cluster.mount(at=mount)
        return f"killed and remounted {mount.path.name}"

    def _freeze_mount(self) -> str:
        return self._pause_mount(self._random.uniform(0, LEASE_S / 3))

    def _outlast_lease(self) -> str:
        return self._pause_mount(self._random.uniform(0.8 * LEASE_S, 1.3 * LEASE_S))

    def _file_server(self) -> str:
        return self._random.choice([name for name in self._cluster.file_servers if name != self._absent])

    def _crash(self, names: list[str]) -> str:
        for name in names:
            self._cluster.kill(name)
        self._start(names)
        return f"killed and restarted {', '.join(names)}"

    def _start(self, names: list[str]) -> None:
        """As `pfs up` does, without the time that the command itself takes to start."""
        path = self._cluster.config_path
        daemons = [Daemon("metadata" if name == "metadata" else "fileserver", path, name) for name in names]
        refusals = start(dict.fromkeys(daemons, ()))
        assert not any(refusals.values()), refusals

    def _pause(self, name: str) -> str:
        """Mostly short; at times long enough to be suspected, redialled or to outlast the lease."""
        pause_s = 1.3 * LEASE_S * self._random.random() ** 2
        self._cluster.freeze(name)
        time.sleep(pause_s)
        self._cluster.thaw(name)
        return f"froze {name} for {pause_s:.2f} s"

    def _pause_mount(self, pause_s: float) -> str:
        mount = self._cluster.mounts[self._random.randrange(WRITERS)]
        daemon = mount.daemon
        daemon.freeze()
        time.sleep(pause_s)
        daemon.thaw()
        return f"froze {mount.path.name} for {pause_s:.2f} s"

    def _recover(self, fault_at: float) -> None:
        """Wait until every writer and checker has finished some steps since the fault ended."""
        before = self._judge(self._users.report())

        def all_have_worked() -> bool:
            now = self._judge(self._users.report())
            counts = zip(before.writes + before.checks, now.writes + now.checks, strict=True)
            return all(new >= old + STEPS_BETWEEN_FAULTS for old, new in counts)

        wait_until(all_have_worked, "every writer and checker to get on", RECOVERY_S)
        self._excuse_failures(fault_at)

    def _excuse_failures(self, fault_at: float) -> None:
        for number in range(WRITERS):
            if (lost := self._cluster.log(f"mount-{number}").count(LEASE_LOST)) > self._lost_leases[number]:
                self._tally["lost leases"] += lost - self._lost_leases[number]
                self._lost_leases[number] = lost
                self._outages.append(Outage(number, fault_at))
        for outage in self._outages:
            outage.ended_at = min(outage.ended_at, time.monotonic())
        unexcused = [step for step in self._unjudged if not any(o.excuses(step) for o in self._outages)]
        assert not unexcused, "calls failed: " + "; ".join(
            f"mount-{s.mount} {s.description}" for s in unexcused
        )
        self._tally["steps that failed with their mount"] += len(self._unjudged)
        self._unjudged.clear()

    def _judge(self, report: Report) -> Report:
        assert not report.violations, "\n".join(report.violations)
        self._unjudged += report.failures
        return report

    def _abandon_users(self) -> None:
        self._cluster.revive()  # or their last closes would wait
        self._users.kill()
