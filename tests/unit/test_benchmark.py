"""The benchmark is not run by the tests, but it must at least load."""

from tests.bench.__main__ import find_suites
from tests.bench.results import Table
from tests.harness import ROOT


def test_every_suite_loads_and_is_documented():
    suites, page = find_suites(), (ROOT / "docs/benchmarks.md").read_text()
    assert "workloads" in suites
    for name, suite in suites.items():
        assert callable(suite.run) and callable(suite.add_options)
        assert f"`{name}`" in page


def test_a_table_rates_each_variant_and_leaves_rows_out_of_the_mean():
    table = Table("ours", ("a", "b"), ("variant",), mean_without=("cached",))
    for column, rates in {
        "ours": (20, 999, 9000),
        "variant": (80, 2000, 1),
        "a": (5, 1000, 1),
        "b": (1, 1, 1),
    }.items():
        table.add(column, dict(zip(("create", "read", "cached"), rates, strict=True)))
    head, _, create, read, _, mean = table.markdown().splitlines()
    assert head == "| Work | ours | variant | a | b | Ratio | Ratio, variant |"
    assert create == "| create | 20 | 80 | 5 | 1 | 4.00 | 16.00 |"
    assert read == "| read | 999 | 2,000 | 1,000 | 1 | 0.999, loses | 2.00 |"
    assert mean == '| Geometric mean, without "cached" |  |  |  |  | 2.00 | 5.66 |'
