"""Short fault runs with every kind of fault. `python -m tests.faults` is the long one."""

import errno

import pytest

from tests.faults.judge import Cause, Outage
from tests.faults.model import NOTHING, FileModel, Violation, unit_bytes
from tests.faults.run import FaultRun
from tests.faults.users import FailedStep
from tests.faults.workloads.trees import Step, missing_steps, replay


@pytest.mark.parametrize(
    ("replicas", "kinds"),
    [
        (1, "kill_several_servers stop_server freeze_metadata_server kill_mount outlast_lease kill_daemon"
            " drain_server rebalance fill_servers"),
        (3, "kill_metadata_server kill_file_server freeze_file_server freeze_mount replace_daemon"
            " leave_file_server_away add_server change_replicas wipe_server"),
    ],
    ids=["one replica", "three replicas"],
)  # fmt: skip
def test_acknowledged_writes_survive(tmp_path, replicas, kinds):
    count = len(kinds.split()) + (replicas == 3)  # a deck has one kind twice
    tally = FaultRun(tmp_path, seed=1, replicas=replicas, tell=print).run(count, kinds.split())
    assert all(tally[kind.replace("_", " ")] for kind in kinds.split())
    assert tally["acknowledged steps"] > count
    assert replicas == 3 or tally["steps that failed because their mount died"]


def test_a_tree_may_lack_only_a_run_of_steps_that_no_close_covered():
    root, file = "trees/1", "trees/1/f2-1"
    steps = [Step("mkdir", root), Step("create", file), Step("close", file), Step("mkdir", f"{root}/a")]
    steps += [Step("mkdir", f"{root}/b"), Step("chmod", file, 0o640), Step("mkdir", f"{root}/c")]

    def missing(*kept, done=7):
        return missing_steps({}, steps, done, replay({}, [steps[index] for index in kept]))

    assert missing(*range(7)) == missing(*range(6), done=6) == missing(*range(7), done=6) == range(0)
    assert missing(0, 1, 2, 3) == range(4, 7)
    assert missing(0, 1, 2, 5, 6) == range(3, 5)
    assert missing(0) is missing(0, 1, 2, 4, 6) is None


def test_a_fault_excuses_only_what_it_can_cause():
    def step(number=errno.EIO, call="os.fsync(descriptor)", mount=0, at=1.5, went_on=False):
        return FailedStep(mount, at, at, call, number, went_on)

    died, lapsed, killed, full = (Outage(cause, 0, 1, 2) for cause in Cause)
    assert died.excuses(step(0)) and not died.excuses(step(0, went_on=True))
    assert lapsed.excuses(step(0, went_on=True))
    assert not any(lapsed.excuses(other) for other in (step(mount=1), step(at=0.5), step(at=2.5)))
    assert killed.excuses(step()) and not (killed.excuses(step(0)) or killed.excuses(step(call="os.pread(")))
    assert full.excuses(step(errno.ENOSPC)) and not full.excuses(step())


def test_the_model_refuses_what_is_lost_foreign_or_older_than_an_earlier_read():
    model, unit = FileModel("file", 2), range(1)

    def read(data):
        model.check(unit, model.floors(unit), data, [True])

    model.attempt(unit, 7)
    model.acknowledge(unit)
    model.attempt(unit, 8)
    for wrong in (
        b"",
        unit_bytes(0, NOTHING),
        unit_bytes(1, 7),
        unit_bytes(0, 9),
        unit_bytes(0, 7)[:-1] + b"?",
    ):
        with pytest.raises(Violation):
            read(wrong)
    read(unit_bytes(0, 7))
    read(unit_bytes(0, 8))
    with pytest.raises(Violation):
        read(unit_bytes(0, 7))
