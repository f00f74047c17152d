"""Range sets against Python's sets."""

import random
from itertools import groupby

import pytest

from pfsfuse.protocol.ranges import INFINITY, RangeSet, overlap, units_of

SIZE = 40


def ranges_of(points):
    runs = [
        [point for _, point in run] for _, run in groupby(enumerate(sorted(points)), lambda p: p[1] - p[0])
    ]
    return [(run[0], run[-1] + 1) for run in runs]


def some_range(draw):
    start = draw.randrange(SIZE)
    return start, draw.randint(start + 1, min(SIZE, start + 12))


@pytest.mark.parametrize("seed", range(10))
def test_a_range_set_matches_a_set(seed):
    draw, ranges, model = random.Random(seed), RangeSet(), set()
    for _ in range(200):
        start, end = some_range(draw)
        if draw.random() < 0.5:
            ranges.add(start, end)
            model.update(range(start, end))
        else:
            ranges.remove(start, end)
            model.difference_update(range(start, end))
        expected = ranges_of(model)
        assert list(ranges) == expected
        assert (len(ranges), ranges.total(), bool(ranges)) == (len(expected), len(model), bool(model))
        assert ranges == RangeSet(reversed(expected))

        start, end = some_range(draw)
        asked = set(range(start, end))
        assert (start in ranges) == (start in model)
        assert ranges.covers(start, end) == (asked <= model)
        assert ranges.overlaps(start, end) == bool(asked & model)
        assert ranges.within(start, end) == ranges_of(asked & model)
        assert ranges.gaps(start, end) == ranges_of(asked - model)
        alike = ranges_of(model if start in model else set(range(SIZE + 1)) - model)
        low, high = next(run for run in alike if run[0] <= start < run[1])
        assert ranges.around(start) == (low, INFINITY if high > SIZE else high)


def test_an_empty_range_changes_and_finds_nothing():
    ranges = RangeSet([(2, 6), (8, 8), (9, 7)])
    ranges.remove(4, 4)
    assert list(ranges) == [(2, 6)]
    assert ranges.within(3, 3) == ranges.gaps(7, 7) == []


def test_overlap_and_units_match_their_points():
    draw = random.Random(0)
    for _ in range(500):
        one, other, unit = some_range(draw), some_range(draw), draw.randint(1, 9)
        assert overlap(one, other) == bool(set(range(*one)) & set(range(*other)))
        assert set(range(*units_of(one[0], one[1] - one[0], unit))) == {
            point // unit for point in range(*one)
        }
