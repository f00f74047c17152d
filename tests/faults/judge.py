"""Decides whether a call that failed, or a change that was undone, is excused by a fault."""

import errno
import math
import re
import time
from collections import Counter
from dataclasses import dataclass
from enum import Enum

from tests.faults.users import FailedStep, Report

_WRITING_CALL = re.compile(r"os\.(p?write|fsync|close|ftruncate)\(|raise result")


class Cause(Enum):
    MOUNT_DIED = "their mount died"
    LEASE_LOST = "their mount lost its lease"
    DAEMON_DIED = "their writes died with a daemon"
    DISK_FULL = "a disk was full"


@dataclass
class Outage:
    cause: Cause
    mount: int | None  # None: all of them
    began_at: float
    ended_at: float = math.inf

    def excuses(self, step: FailedStep) -> bool:
        if (
            self.mount not in (None, step.mount)
            or step.began_at > self.ended_at
            or self.began_at > step.ended_at
        ):
            return False
        if self.cause is Cause.DISK_FULL:
            return step.errno == errno.ENOSPC
        if self.cause is Cause.DAEMON_DIED:
            return step.errno == errno.EIO and bool(_WRITING_CALL.search(step.description))
        return self.cause is Cause.LEASE_LOST or not step.went_on


class Judge:
    """Collects the users' failures, and at the end of each fault matches them with the outages so far."""

    def __init__(self, tally: Counter[str]) -> None:
        self._tally = tally
        self._outages: list[Outage] = []
        self._unjudged: list[FailedStep] = []

    def begin(self, cause: Cause, mount: int | None = None, at: float | None = None) -> None:
        """The outage lasts until the next `conclude`."""
        self._outages.append(Outage(cause, mount, time.monotonic() if at is None else at))

    def take(self, report: Report) -> Report:
        assert not report.violations, "\n".join(report.violations)
        self._unjudged += report.failures
        return report

    def conclude(self) -> None:
        for outage in self._outages:
            outage.ended_at = min(outage.ended_at, time.monotonic())
        unexcused = []
        for step in self._unjudged:
            if outage := next((outage for outage in reversed(self._outages) if outage.excuses(step)), None):
                what = "steps that failed" if step.errno else "changes that were undone"
                self._tally[f"{what} because {outage.cause.value}"] += 1
            else:
                unexcused.append(f"mount-{step.mount} {step.description}")
        assert not unexcused, "no fault excuses these:\n" + "\n".join(unexcused[:20])
        self._unjudged.clear()
