"""Fixtures for the tests of snapshots, clones and quotas."""

import pytest

pytest.register_assert_rewrite("tests.snapshots", "tests.mount.snapshots.random_run")


@pytest.fixture
def here(pair):
    """The directory of `pair`, as `client` names it."""
    return f"/{pair[0].name}"
