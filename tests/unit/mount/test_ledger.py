"""The shared memory that a daemon leaves to its successor."""

import os
import random

import pytest

from pfsfuse.errors import UserError
from pfsfuse.mount.supervisor.ledger import FIRST_BYTES, Kind, Ledger
from pfsfuse.system.mount_calls import memory_file


@pytest.fixture
def memory():
    descriptor = memory_file("test")
    yield descriptor
    os.close(descriptor)


def test_each_successor_reads_what_the_last_one_wrote(memory):
    choices, model = random.Random(1), {kind: {} for kind in Kind}
    for _ in range(5):
        ledger = Ledger(memory)
        assert {kind: {key: ledger[kind].get(key, 6) for key in ledger[kind]} for kind in Kind} == model
        for _ in range(2000):
            kind, key = choices.choice(list(Kind)), choices.randrange(500)
            if choices.random() < 0.7:
                model[kind][key] = [choices.getrandbits(64) for _ in range(6)]
                ledger[kind].put(key, *model[kind][key])
            else:
                model[kind].pop(key, None)
                ledger[kind].discard(key)
    assert FIRST_BYTES < os.fstat(memory).st_size <= 4 * FIRST_BYTES  # it grew, and slots were used again


def test_a_record_that_was_cut_short_does_not_appear(memory):
    with pytest.raises(TypeError):
        Ledger(memory)[Kind.FILE].put(1, 2, None)
    assert not Ledger(memory)[Kind.FILE]


def test_another_format_is_refused(memory):
    os.write(memory, b"\2".ljust(FIRST_BYTES, b"\0"))
    with pytest.raises(UserError, match="cannot continue the running mount"):
        Ledger(memory)
