"""Random changes from two mounts, against a model. PFS_MODEL_SEEDS=100-199 runs others, and longer."""

import contextlib
import os
import subprocess
import sys
from functools import partial

import pytest

import pfsfuse
from tests.faults.faults import run_pfs
from tests.harness import Cluster
from tests.mount.snapshots.random_run import BLOCK, RandomRun
from tests.postgres import running_postgres
from tests.snapshots import wait_until_empty

FIRST_SEED, LAST_SEED = map(int, os.environ.get("PFS_MODEL_SEEDS", "1-1").split("-"))
IS_LONG = "PFS_MODEL_SEEDS" in os.environ
# Files have several stripes, and do not all fit in the cache.
SETTINGS = {"block_size": BLOCK, "stripe_size": 4 * BLOCK, "cache_size": 32 * BLOCK}


@pytest.mark.timeout(180 * (1 + LAST_SEED - FIRST_SEED))
@pytest.mark.parametrize(("database", "replicas"), [("sqlite", 1), ("postgresql", 3)])
def test_random_changes_match_a_model_that_copies_everything(tmp_path, database, replicas, programs):
    with contextlib.ExitStack() as stack:
        if database == "postgresql":
            database = stack.enter_context(running_postgres()).new_database()
        settings = SETTINGS | {"database": database, "replicas": replicas}
        cluster = stack.enter_context(Cluster(tmp_path, settings=settings))
        mounts = cluster.mount(), cluster.mount()
        client = stack.enter_context(pfsfuse.connect(cluster.config_path))
        starter, up = programs(), [sys.executable, "-m", "pfsfuse", "up", tmp_path]

        def check_or_crash() -> None:
            run_pfs("fsck", cluster.config_path)
            if IS_LONG and seed % 4 == 0:
                cluster.kill("metadata")
                starter(partial(subprocess.run, capture_output=True, check=True), up)

        for seed in range(FIRST_SEED, LAST_SEED + 1):
            client.mkdir("/run", 0o755)
            run = RandomRun([mount / "run" for mount in mounts], client, "/run", seed + 1000 * replicas)
            try:
                run.run(600 if IS_LONG else 300, check_or_crash)
                client.rmdir("/run")
                wait_until_empty(cluster)
                cluster.check_logs()
            except BaseException:
                print(*run.history, f"The seed was {seed}.", sep="\n")
                raise
            print(seed, dict(run.tally))
            assert run.tally["create_snapshot ok"] and run.tally["transfer ok"]
