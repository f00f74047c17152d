"""Fixtures over `tests.harness`. A test in tests/mount skips without what it needs, but in CI it fails."""

import contextlib
import os
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import pytest

pytest.register_assert_rewrite("tests.harness")

from tests.harness import ROOT, Cluster, Mount, why_mounting_fails  # noqa: E402

collect_ignore = ["bench"]


def needs_mounts(item: pytest.Item) -> bool:
    return item.path.is_relative_to(ROOT / "tests" / "mount")


def pytest_runtest_setup(item: pytest.Item) -> None:
    if needs_mounts(item) and (reason := why_mounting_fails()):
        pytest.skip(reason)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item: pytest.Item):
    report = yield
    if report.skipped and needs_mounts(item) and os.environ.get("CI"):
        report.outcome, report.longrepr = "failed", f"no test of a mount may skip in CI: {report.longrepr[2]}"
    return report


@pytest.fixture
def make_cluster(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Callable[..., Cluster]]:
    """`make_cluster(servers=4, replicas=3, lease="2s")` starts a cluster that ends with the test."""
    with contextlib.ExitStack() as stack:

        def make(servers: int = 3, **settings: object) -> Cluster:
            return stack.enter_context(Cluster(tmp_path_factory.mktemp("cluster"), servers, settings))

        yield make


@pytest.fixture
def cluster(make_cluster: Callable[..., Cluster]) -> Cluster:
    """A fresh cluster with the default settings."""
    return make_cluster()


@pytest.fixture(scope="module")
def shared_cluster(
    request: pytest.FixtureRequest, tmp_path_factory: pytest.TempPathFactory
) -> Iterator[Cluster]:
    """One cluster for a module's tests, with the module's `CLUSTER_SETTINGS` if it has them."""
    settings = getattr(request.module, "CLUSTER_SETTINGS", {})
    with Cluster(tmp_path_factory.mktemp("shared"), settings=settings) as cluster:
        yield cluster


@pytest.fixture(scope="module")
def shared_mounts(shared_cluster: Cluster) -> tuple[Mount, Mount]:
    return shared_cluster.mount(), shared_cluster.mount()


@pytest.fixture
def pair(shared_cluster: Cluster, shared_mounts: tuple[Mount, Mount]) -> Iterator[tuple[Path, Path]]:
    """One new, empty directory, as each of the two shared mounts sees it."""
    first, second = shared_mounts
    directory = Path(tempfile.mkdtemp(prefix="test-", dir=first.path))
    yield directory, second / directory.name
    shared_cluster.check_logs()
