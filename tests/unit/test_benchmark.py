"""The benchmark is not run by the tests, but it must at least load."""

from tests.bench.__main__ import find_suites
from tests.harness import ROOT


def test_every_suite_loads_and_is_documented():
    suites, page = find_suites(), (ROOT / "docs/contributing.md").read_text()
    assert "workloads" in suites
    for name, suite in suites.items():
        assert callable(suite.run) and callable(suite.add_options)
        assert f"`{name}`" in page
