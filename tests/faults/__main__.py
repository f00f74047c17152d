"""`python -m tests.faults [--faults N] [--replicas N[,N]] [--seed N] [--jobs N] [--only FAULT[,FAULT]]`"""

import argparse
import multiprocessing
import random
import sys
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

from tests.faults.run import run_job


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m tests.faults", description="Inflict faults on clusters in use, and check their data."
    )
    parser.add_argument("--faults", type=int, default=200, help="how many in all (default: %(default)s)")
    parser.add_argument(
        "--replicas",
        type=_numbers,
        default=[1],
        help="copies of a block; jobs take turns with a list such as 1,3",
    )
    parser.add_argument("--seed", type=int, default=random.randrange(1 << 32), help="of the first job")
    parser.add_argument("--jobs", type=int, default=1, help="clusters side by side, each with the next seed")
    parser.add_argument("--only", default="", help="kinds of fault, such as kill_mount,rebalance")
    options = parser.parse_args()
    if min(options.faults, options.jobs, *options.replicas) < 1:
        parser.error("--faults, --jobs and --replicas must be 1 or more")
    jobs, began_at = max(options.jobs, len(options.replicas)), time.monotonic()
    only = [name for name in options.only.split(",") if name]
    with ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn")) as pool:
        futures = [
            pool.submit(
                run_job,
                options.seed + job,
                options.replicas[job % len(options.replicas)],
                len(range(job, options.faults, jobs)),
                only,
                jobs,
            )
            for job in range(jobs)
        ]
        results = [future.result() for future in futures]
    if failures := [result for result in results if isinstance(result, str)]:
        sys.exit("\n".join(failures))
    for what, count in sorted(sum(results, Counter()).items()):
        print(f"{count:8} {what}")
    print(f"passed {options.faults} faults in {time.monotonic() - began_at:.0f} s")


def _numbers(text: str) -> list[int]:
    return [int(word) for word in text.split(",")]


if __name__ == "__main__":
    main()
