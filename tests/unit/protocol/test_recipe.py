"""Recipe arithmetic against dealing a file's blocks out one by one."""

import random

import pytest

from pfsfuse.protocol.ranges import EVERYTHING
from pfsfuse.protocol.recipe import ObjectRef, Recipe, Truncation

BLOCKS = 120


def dealt(seed):
    """A random recipe, and the file's blocks that each of its columns holds, in order."""
    draw = random.Random(seed)
    block_size, per_stripe, width = draw.randint(1, 5), draw.randint(1, 7), draw.randint(1, 4)
    recipe = Recipe(100, block_size, block_size * per_stripe, tuple((f"s{n}",) for n in range(width)))
    columns = [[] for _ in range(width)]
    for block in range(BLOCKS):
        columns[block // per_stripe % width].append(block)
    return draw, recipe, columns


@pytest.mark.parametrize("seed", range(20))
def test_columns_and_files_number_the_same_blocks(seed):
    draw, recipe, columns = dealt(seed)
    for column, blocks in enumerate(columns):
        assert [recipe.file_block(column, number) for number in range(len(blocks))] == blocks
        for _ in range(20):
            first, end = sorted(draw.sample(range(BLOCKS + 1), 2))
            low, high = recipe.column_blocks(column, (first, end))
            assert blocks[low:high] == [block for block in blocks if first <= block < end]
            size = draw.randrange(BLOCKS * recipe.block_size)
            held = sum(min(max(size - block * recipe.block_size, 0), recipe.block_size) for block in blocks)
            assert recipe.column_size(column, size) == held
        assert recipe.column_blocks(column, EVERYTHING)[1] > BLOCKS


@pytest.mark.parametrize("seed", range(20))
def test_runs_cover_a_range_once_and_in_order(seed):
    draw, recipe, columns = dealt(seed)
    for _ in range(20):
        (first, end), most = sorted(draw.sample(range(BLOCKS + 1), 2)), draw.randint(1, 8)
        covered = []
        for run in recipe.runs(first, end, most):
            blocks = list(range(run.first, run.end))
            assert 0 < len(blocks) <= most
            assert columns[run.column][run.first_in_object :][: len(blocks)] == blocks
            covered += blocks
        assert covered == list(range(first, end))


def test_a_share_counts_its_cuts_in_its_own_bytes():
    recipe = Recipe(
        100, 2, 4, (("a", "b"), ("b", "c")), generation=7, cuts=(Truncation(6, 13), Truncation(7, 3))
    )
    assert recipe.object_ref(0) == ObjectRef(100, 7, (Truncation(6, 8), Truncation(7, 3)))
    assert recipe.object_ref(1) == ObjectRef(101, 7, (Truncation(6, 5), Truncation(7, 0)))
    assert (recipe.stripe_width, recipe.replicas, recipe.servers) == (2, 2, ["a", "b", "c"])
