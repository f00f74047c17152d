"""The writers and checkers: threads of a process that starts no commands; see `tests.faults.program`."""

import multiprocessing
import os
import threading
import time
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from multiprocessing.connection import Connection
from pathlib import Path
from random import Random

from tests.faults.model import Undone, Violation
from tests.faults.workloads import start_workloads
from tests.faults.workloads.base import Workload, opened
from tests.faults.workloads.files import HeldFiles

PAUSE_S = 0.025  # between a thread's steps, so that servers that are starting get processor time
PATIENCE_S = 120.0


@dataclass(frozen=True)
class FailedStep:
    mount: int
    began_at: float
    ended_at: float
    description: str
    errno: int = 0  # 0: no call failed, but a change that had returned was undone
    went_on: bool = False  # and later changes of the same mount were not


@dataclass
class Report:
    writes: list[int]  # by mount, the steps that succeeded
    checks: list[int]
    failures: list[FailedStep]  # since the last report
    violations: list[str]


class Users:
    """The handle on that process. `homes` are one directory, as each mount sees it."""

    def __init__(self, homes: list[Path], seed: int, pause_s: float) -> None:
        context = multiprocessing.get_context("spawn")
        self._pipe, other_end = context.Pipe()
        self._process = context.Process(target=_serve, args=(other_end, homes, seed, pause_s), daemon=True)
        self._process.start()
        other_end.close()

    def report(self) -> Report:
        return self._ask("report")

    def stop(self) -> Report:
        return self._ask("stop")

    def check_everything(self, home: Path) -> Report:
        return self._ask(home)

    def kill(self) -> None:
        self._process.kill()
        self._process.join(PATIENCE_S)
        self._pipe.close()

    def _ask(self, command: str | Path) -> Report:
        self._pipe.send(command)
        assert self._pipe.poll(PATIENCE_S), "a call hangs"
        return self._pipe.recv()


class _Workers:
    def __init__(self, homes: list[Path], seed: int, pause_s: float) -> None:
        self._homes, self._pause_s, self._stopping = homes, pause_s, threading.Event()
        self._report = Report([0] * len(homes), [0] * len(homes), [], [])
        with opened(None, str(homes[0]), os.O_PATH) as home:
            self._workloads = start_workloads(home)
        # Within one kernel a read may see half of a write to a page, on any file system.
        self._turns = {(n, load): threading.Lock() for n in range(len(homes)) for load in self._workloads}
        self._threads = [
            threading.Thread(target=self._work, args=(mount, writes, Random(f"{seed} {mount} {writes}")))
            for mount in range(len(homes))
            for writes in (True, False)
        ]
        for thread in self._threads:
            thread.start()

    def take_report(self) -> Report:
        report = self._report
        failures = [report.failures.pop(0) for _ in range(len(report.failures))]
        return Report(report.writes.copy(), report.checks.copy(), failures, report.violations.copy())

    def stop(self) -> None:
        self._stopping.set()
        for thread in self._threads:
            thread.join()
        for workload in self._workloads:
            if isinstance(workload, HeldFiles):
                workload.close()

    def check_everything(self, home: Path) -> None:
        for workload in self._workloads:
            self._step(-1, home, workload.check, None)

    def _work(self, mount: int, writes: bool, random: Random) -> None:
        while not self._stopping.wait(random.uniform(0, 2 * self._pause_s)):
            workload: Workload = random.choice(self._workloads)
            with self._turns[mount, workload]:
                if self._step(
                    mount, self._homes[mount], workload.write if writes else workload.check, random
                ):
                    (self._report.writes if writes else self._report.checks)[mount] += 1

    def _step(self, mount: int, home: Path, action: Callable[..., None], random: Random | None) -> bool:
        began_at = time.monotonic()
        try:
            with opened(None, str(home), os.O_PATH) as descriptor:
                action(descriptor, mount, random)
        except OSError as error:
            calls = [frame.line for frame in traceback.extract_tb(error.__traceback__)]
            description = f"{action.__qualname__}: {error} in `{calls[-1]}`"
            began_at = getattr(error, "exposed_since", began_at)
            self._report.failures.append(
                FailedStep(mount, began_at, time.monotonic(), description, error.errno)
            )
        except Undone as undone:
            description = f"{time.strftime('%T')} through {home}: {undone}"
            self._report.failures.append(
                FailedStep(undone.mount, undone.made_at, undone.covered_at, description, 0, undone.went_on)
            )
        except Violation as violation:
            self._report.violations.append(f"{time.strftime('%T')} through {home}: {violation}")
        except Exception:
            self._report.violations.append(traceback.format_exc())
        else:
            return True
        return False


def _serve(pipe: Connection, homes: list[Path], seed: int, pause_s: float) -> None:
    workers = _Workers(homes, seed, pause_s)
    try:
        while True:
            command = pipe.recv()
            if command == "stop":
                workers.stop()
            elif isinstance(command, Path):
                workers.check_everything(command)
            pipe.send(workers.take_report())
    except EOFError:
        os._exit(1)  # its parent is gone, and the threads must not go on
