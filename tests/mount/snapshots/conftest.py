"""Fixtures for the tests of snapshots, clones and quotas."""

import pytest

import pfsfuse

pytest.register_assert_rewrite("tests.snapshots", "tests.mount.snapshots.random_run")


@pytest.fixture(scope="module")
def client(shared_cluster):
    with pfsfuse.connect(shared_cluster.config_path) as client:
        yield client


@pytest.fixture
def here(pair):
    """The directory of `pair`, as `client` names it."""
    return f"/{pair[0].name}"
