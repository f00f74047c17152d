"""The three mixes of `pfs bench`, for four choices of replicas and quorums.

A column is one (N, R, W), on a cluster of N file servers. Times are summed over the clients.
"""

import argparse
import json

from tests.bench.results import Table
from tests.bench.systems import Bench

CHOICES = (3, 2, 2), (3, 1, 3), (5, 2, 4), (5, 3, 3)
MIXES = "read-heavy", "equal", "write-heavy"
BENCH_TIMEOUT_S = 900


def add_options(group: argparse._ArgumentGroup) -> None:
    group.add_argument("--quorum-ops", type=int, default=2000, help="operations in each mix (%(default)s)")
    group.add_argument("--quorum-clients", type=int, default=2, help="clients at once (%(default)s)")


def run(bench: Bench) -> Table:
    options, table = bench.options, Table("", ())
    arguments = f"--ops={options.quorum_ops}", f"--clients={options.quorum_clients}", "--json"
    for replicas, read, write in CHOICES:
        settings = {"replicas": replicas, "read_quorum": read, "write_quorum": write}
        with bench.cluster(replicas, settings) as cluster:
            for mix in MIXES * options.runs:
                command = "bench", cluster.config_path, f"--mix={mix}", *arguments
                result = json.loads(cluster.pfs(*command, timeout_s=BENCH_TIMEOUT_S).stdout)
                figures = {f"{mix}: operations/s": result["ops_per_s"]}
                for kind in "read", "write":
                    for key in "total_s", "p50_ms", "p99_ms":
                        if result[kind]["ops"]:
                            figures[f"{mix}: {kind} {key.replace('_', ' ')}"] = result[kind][key]
                table.add(f"({replicas},{read},{write})", figures)
    return table
