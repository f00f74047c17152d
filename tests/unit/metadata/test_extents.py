"""The metadata server's record of which blocks hold data, beside a set of block numbers."""

import contextlib
import random

import pytest

from pfsfuse.protocol.attributes import Attributes
from pfsfuse.protocol.ranges import EVERYTHING, INFINITY, RangeSet
from pfsfuse.servers.metadata.db.engines.sqlite import SqliteDatabase
from pfsfuse.servers.metadata.db.store import Store
from pfsfuse.servers.metadata.namespace.extents import extents_within, mark


@pytest.fixture
def store(tmp_path):
    with contextlib.closing(SqliteDatabase(tmp_path)) as database:
        yield Store(database)


def empty_file(ino):
    return Attributes(ino, 0o100644, 0, 0, 1, 0, 0, 0, 0)


def rows(store):
    return store.execute("SELECT count(*) FROM extents")[0][0]


def test_only_a_file_with_holes_takes_rows(store):
    file = empty_file(5)
    with store.transaction():
        for span, filled, sparse_rows in [
            ((0, 4), True, 0),
            ((2, 9), True, 0),
            ((7, INFINITY), False, 0),
            ((3, 4), False, 2),
            (EVERYTHING, False, 0),
        ]:
            file = mark(store, file, span, filled=filled)
            assert (rows(store), file.sparse) == (sparse_rows, bool(sparse_rows))


def test_random_fills_and_punches_match_the_model(store):
    rng = random.Random(1)
    files, models = {ino: empty_file(ino) for ino in (5, 6)}, {5: set(), 6: set()}
    for _ in range(1500):
        ino, filled, start = rng.choice([5, 6]), rng.random() < 0.6, rng.choice([0, *range(20)])
        end = INFINITY if not filled and rng.random() < 0.3 else start + rng.randrange(6)
        with store.transaction():
            files[ino] = mark(store, files[ino], (start, end), filled=filled)
        (models[ino].update if filled else models[ino].difference_update)(range(start, min(end, 30)))
        span = rng.choice([EVERYTHING, (first := rng.randrange(25), first + rng.randint(1, 9))])
        expected = RangeSet((block, block + 1) for block in models[ino]).within(*span)
        assert RangeSet(extents_within(store, files[ino], span)) == RangeSet(expected)
        assert files[ino].blocks == len(models[ino])
