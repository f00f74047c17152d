"""`python -m tests.faults [--faults N] [--replicas N] [--seed N]`"""

import argparse
import random
import shutil
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

from tests.faults.run import FaultRun


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m tests.faults", description="Kill and freeze the processes of a cluster in use."
    )
    parser.add_argument("--faults", type=int, default=200, help="how many (default: %(default)s)")
    parser.add_argument("--replicas", type=int, default=1, help="copies of a block (default: %(default)s)")
    parser.add_argument("--seed", type=int, default=random.randrange(1 << 32), help="repeats a schedule")
    options = parser.parse_args()
    if min(options.faults, options.replicas) < 1:
        parser.error("--faults and --replicas must be 1 or more")
    directory, began_at = Path(tempfile.mkdtemp(prefix="pfs-faults-")), time.monotonic()
    print(f"seed {options.seed}, cluster in {directory}", flush=True)
    run = FaultRun(directory, options.seed, options.replicas, partial(print, flush=True))
    try:
        tally = run.run(options.faults)
    except AssertionError as error:
        sys.exit(f"FAILED with seed {options.seed}; the data and logs stay in {directory}\n{error}")
    shutil.rmtree(directory)
    for what, count in sorted(tally.items()):
        print(f"{count:8} {what}")
    print(f"passed {options.faults} faults in {time.monotonic() - began_at:.0f} s")


if __name__ == "__main__":
    main()
