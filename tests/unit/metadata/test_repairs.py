"""Which blocks a repair asks about, and how it gives way to clients."""

from types import SimpleNamespace

import pytest
import trio

from pfsfuse.protocol.recipe import Recipe
from pfsfuse.servers.metadata.replication.resync import WINDOW_BLOCKS, windows
from pfsfuse.servers.metadata.replication.throttle import Throttle

BLOCK, COPY_BYTES, COPY_S = 4096, 1 << 20, 0.1
RECIPE = Recipe(1, BLOCK, 4 * BLOCK, (("a",), ("b",)))


@pytest.mark.parametrize(
    ("spans", "expected"),
    [
        ([(4, 8)], []),
        ([(1, 2), (8, 10)], [(1, 6)]),
        ([(0, 1), (1 << 40, (1 << 40) + 1)], [(0, 1), (1 << 39, (1 << 39) + 1)]),
        ([(0, 2 * WINDOW_BLOCKS + 1)], [(0, WINDOW_BLOCKS), (WINDOW_BLOCKS, WINDOW_BLOCKS + 1)]),
    ],
)
def test_windows_join_near_blocks_and_skip_holes(spans, expected):
    assert list(windows(RECIPE, 0, spans)) == expected


@pytest.mark.parametrize(
    ("client_figure", "urgent", "gives_way"),
    [
        (None, False, False),
        ("written_bytes", False, True),
        ("read_bytes", False, True),
        ("read_bytes", True, False),
    ],
)
async def test_copies_give_way_only_to_clients(autojump_clock, client_figure, urgent, gives_way):
    health = SimpleNamespace(read_bytes=0, written_bytes=0)
    throttle = Throttle(
        SimpleNamespace(members={"a": SimpleNamespace(health=health)}, refresh=trio.lowlevel.checkpoint)
    )
    copied_at = []

    async def copy():
        while True:
            async with throttle.copying(COPY_BYTES, urgent=urgent):
                await trio.sleep(COPY_S)
                health.read_bytes += COPY_BYTES
            copied_at.append(trio.current_time())

    async with trio.open_nursery() as nursery:
        nursery.start_soon(copy)
        nursery.start_soon(copy)
        for _ in range(120):
            await trio.sleep(COPY_S)
            if client_figure:
                setattr(health, client_figure, getattr(health, client_figure) + 2 * COPY_BYTES)
        nursery.cancel_scope.cancel()
    copies_in_ten_seconds = sum(1.05 < moment <= 11.05 for moment in copied_at)
    assert copies_in_ten_seconds in ((33, 34) if gives_way else (200,))
