"""Short fault runs with every kind of fault. `python -m tests.faults` is the long one."""

import pytest

from tests.faults.model import NOTHING, FileModel, Violation, unit_bytes
from tests.faults.run import FaultRun


@pytest.mark.parametrize(("replicas", "faults"), [(1, 9), (3, 11)])
def test_acknowledged_writes_survive(tmp_path, replicas, faults):
    tally = FaultRun(tmp_path, seed=1, replicas=replicas, tell=print).run(faults)
    assert tally["acknowledged steps"] > faults and tally["steps that failed with their mount"]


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
