"""Creating and removing files in one directory, from one mount and from four at once."""

import argparse
import multiprocessing
import os
import time
from pathlib import Path

from tests.bench.results import Table
from tests.bench.systems import Bench

CROWDS = {"one mount": 1, "four mounts": 4}


def add_options(group: argparse._ArgumentGroup) -> None:
    group.add_argument("--sharing-seconds", type=float, default=3.0, help="of each run (%(default)s)")


def churn(path: Path, until: float) -> int:
    """Create and remove one name until then. Returns how many times."""
    pairs = 0
    while time.monotonic() < until:
        os.close(os.open(f"{path}-{pairs}", os.O_CREAT | os.O_EXCL | os.O_WRONLY))
        os.unlink(f"{path}-{pairs}")
        pairs += 1
    return pairs


def run(bench: Bench) -> Table:
    table, most = Table("four mounts", ("one mount",)), max(CROWDS.values())
    with multiprocessing.get_context("fork").Pool(most) as pool, bench.cluster() as cluster:
        mounts = [cluster.mount() for _ in range(most)]
        for run in range(bench.options.runs):
            for column, count in CROWDS.items():
                (mounts[0] / (name := f"{run}-{count}")).mkdir()
                start = time.monotonic()
                until = start + bench.options.sharing_seconds
                pairs = pool.starmap(churn, [(mounts[n] / name / str(n), until) for n in range(count)], 1)
                rates = {
                    "create and remove, all mounts, pairs/s": sum(pairs) / (time.monotonic() - start),
                    "slowest mount over the mean": min(pairs) * count / sum(pairs),
                }
                assert os.listdir(mounts[-1] / name) == []
                table.add(column, rates)
    return table
