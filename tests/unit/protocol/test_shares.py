import random

import pytest

from pfsfuse.protocol.ranges import EVERYTHING, RangeSet
from pfsfuse.protocol.shares import Share, ShareMap

BLOCK, BLOCKS = 8, 40


def by_block(shares):
    """For each block: its layer, its place there, and how many of its bytes count."""
    return {
        block: (s.layer, s.first + block - s.start, (s.tail if block == s.stop - 1 else 0) or BLOCK)
        for s in shares
        for block in range(s.start, s.stop)
    }


@pytest.mark.parametrize("seed", range(20))
def test_a_share_map_agrees_with_a_dictionary(seed):
    chance, shares, model = random.Random(seed), ShareMap(), {}
    for _ in range(200):
        start, stop = sorted(chance.sample(range(BLOCKS), 2))
        match chance.choice(["add", "add", "remove", "truncate"]):
            case "add":
                share = Share(
                    start, stop, chance.randint(1, 5), chance.randrange(99), chance.randrange(BLOCK)
                )
                shares.add(share)
                model |= by_block([share])
            case "remove":
                shares.remove(start, stop)
                model = {block: place for block, place in model.items() if not start <= block < stop}
            case "truncate":
                size = chance.randrange(BLOCKS * BLOCK)
                shares.truncate(size, BLOCK)
                model = {
                    block: (layer, first, min(length, size - block * BLOCK))
                    for block, (layer, first, length) in model.items()
                    if block * BLOCK < size
                }
        assert by_block(shares.within(*EVERYTHING)) == model
        assert by_block(shares.within(start, stop)) == {b: p for b, p in model.items() if start <= b < stop}
        assert shares.blocks == RangeSet((block, block + 1) for block in model)
