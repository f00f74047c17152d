"""The table of flock and fcntl locks, beside a model that keeps one entry a byte."""

import random

import pytest

from pfsfuse.protocol.lock_table import LockTable, owner_of
from pfsfuse.protocol.messages.metadata import Lock, LockKind

UNLOCK, SHARED, EXCLUSIVE = LockKind


def lock(kind, start, end, *, ino=1, whole_file=False, owner=1):
    return Lock(ino, whole_file, owner, 100 + owner, kind, (start, end))


def test_an_owners_locks_split_and_merge_and_a_conflict_names_the_whole_lock():
    table = LockTable()
    for step in lock(SHARED, 0, 10), lock(SHARED, 10, 30), lock(EXCLUSIVE, 5, 8), lock(UNLOCK, 20, 25):
        table.set(1, step)
    assert table.of_client(1) == [
        lock(EXCLUSIVE, 5, 8),
        lock(SHARED, 0, 5),
        lock(SHARED, 8, 20),
        lock(SHARED, 25, 30),
    ]
    assert list(table.conflicts(2, lock(EXCLUSIVE, 9, 10))) == [(1, lock(SHARED, 8, 20))]


@pytest.mark.parametrize("seed", range(5))
def test_random_locks_conflict_as_the_model_says(seed):
    rng, table, model = random.Random(seed), LockTable(), {}
    for _ in range(500):
        client, start = rng.randrange(3), rng.randrange(12)
        if rng.random() < 0.03:
            assert set(table.drop_client(client)) == {ino for ino, owner, _ in model if owner[0] == client}
            model = {key: kind for key, kind in model.items() if key[1][0] != client}
        span, who = (
            (start, start + rng.randint(1, 4)),
            {"whole_file": rng.random() < 0.2, "owner": rng.randrange(2)},
        )
        wanted = lock(rng.choice(list(LockKind)), *span, ino=rng.randrange(2), **who)
        me = owner_of(client, wanted)
        in_the_way = {
            owner
            for (ino, owner, byte), kind in model.items()
            if (ino, owner[1]) == (wanted.ino, wanted.whole_file) and owner != me and byte in range(*span)
            if wanted.kind != UNLOCK and EXCLUSIVE in (kind, wanted.kind)
        }
        assert {owner_of(*found) for found in table.conflicts(client, wanted)} == in_the_way
        if not in_the_way:
            table.set(client, wanted)
            model |= {(wanted.ino, me, byte): wanted.kind for byte in range(*span)}
            model = {key: kind for key, kind in model.items() if kind != UNLOCK}
        assert table.holds(wanted.ino, me) == any(key[:2] == (wanted.ino, me) for key in model)
        held = [found for ino in range(2) for found in table.on_file(ino)]
        assert {
            (it.ino, owner_of(c, it), byte): it.kind for c, it in held for byte in range(*it.span)
        } == model
