"""Where new files go and which replicas a rebalance moves, without a cluster."""

from collections import Counter
from random import Random
from types import SimpleNamespace

import pytest

from pfsfuse.protocol.messages.data import Health
from pfsfuse.protocol.recipe import Recipe
from pfsfuse.servers.metadata.fileservers.placement import MAX_TEMPLATES, Placement, usable_bytes
from pfsfuse.servers.metadata.replication.rebalance import Balance

TIB = 1 << 40


def placement(free, down=()):
    """A server whose free space is None has never answered."""
    config = SimpleNamespace(
        replicas=1, stripe_width=0, write_quorum=1, read_quorum=1, block_bytes=4096, stripe_bytes=4096
    )
    made = Placement(config, None, lambda: {name: name not in down for name in free})
    for name, size in free.items():
        if size is not None:
            made.note_health(SimpleNamespace(name=name, health=Health(size, size, 0, 0, 0, 0, 0)))
    return made


def replicas_by_server(recipes):
    return Counter(name for recipe in recipes for column in recipe.columns for name in column)


def test_servers_get_data_in_proportion_to_their_free_space():
    counts = replicas_by_server(placement({"a": TIB, "b": 2 * TIB, "c": 4 * TIB}).templates(0, 0))
    assert (counts["b"], counts["c"]) == (2 * counts["a"], 4 * counts["a"])


def test_full_silent_and_down_servers_are_left_out_unless_replicas_need_them():
    made = placement({"full": 0, "silent": None, "down": TIB, "a": TIB, "b": TIB}, down={"down"})
    assert replicas_by_server(made.templates(0, 2)).keys() == {"a", "b"}
    assert replicas_by_server(made.templates(0, 3)).keys() == {"a", "b", "full"}
    assert len(replicas_by_server(made.templates(0, 5))) == 5


@pytest.mark.parametrize("seed", range(20))
def test_no_column_has_a_server_twice_and_templates_are_bounded(seed):
    random = Random(seed)
    free = {f"s{n}": random.choice((None, 0, 1000, TIB, 9 * TIB)) for n in range(random.randint(3, 40))}
    replicas = random.randint(1, 3)
    templates = placement(free, down=random.sample(list(free), 2)).templates(0, replicas)
    assert 0 < len(templates) <= MAX_TEMPLATES
    assert {len(set(column)) for recipe in templates for column in recipe.columns} == {replicas}


@pytest.mark.parametrize(
    ("room", "replicas", "fits"),
    [
        ([1, 1, 10], 1, 12),
        ([1, 1, 10], 2, 2),
        ([1, 1, 10], 3, 1),
        ([6] * 4, 3, 8),
        ([9, 9], 3, 0),
        ([9], 1 << 40, 0),
    ],
)
def test_usable_space(room, replicas, fits):
    assert usable_bytes(room, replicas) == fits


@pytest.mark.parametrize("replicas", [1, 3])
def test_a_rebalance_evens_out_and_keeps_each_file_spread(replicas):
    files = placement(dict.fromkeys("abc", TIB)).templates(0, replicas) * 40
    used = replicas_by_server(files)
    used = {name: 1000 * used[name] for name in "abcd"}
    balance = Balance(used, {name: 10**6 - size for name, size in used.items()})
    moved = [Recipe(0, 1, 1, balance.plan(recipe, [1000] * 3, keep_spread=True)) for recipe in files]
    counts = replicas_by_server(moved)
    assert balance.is_even and max(counts.values()) <= 1.07 * min(counts.values())
    assert all(max(replicas_by_server([recipe]).values()) <= replicas for recipe in moved)
    assert all(len(set(column)) == replicas for recipe in moved for column in recipe.columns)
