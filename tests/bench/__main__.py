"""Measure pfsfuse beside MooseFS and GlusterFS, in one run and taking turns.

A suite is a module in tests/bench/suites. Its docstring describes it, `add_options(group)` declares
its options, and `run(bench)` returns its Table. Only ratios from one run mean anything.
"""

import argparse
import importlib
import json
import pkgutil
import signal
import sys
from pathlib import Path
from types import ModuleType

from tests.bench import results
from tests.bench.processes import machine_ticks
from tests.bench.systems import PEERS, SYSTEMS, Bench


def find_suites() -> dict[str, ModuleType]:
    modules = pkgutil.iter_modules([str(Path(__file__).with_name("suites"))])
    return {module.name: importlib.import_module(f"tests.bench.suites.{module.name}") for module in modules}


def parse_options(suites: dict[str, ModuleType]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m tests.bench", description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("suites", nargs="*", metavar="SUITE", help=f"of {', '.join(suites)} (all)")
    add("--systems", default=",".join(["pfsfuse", *PEERS]), help=f"of {','.join(SYSTEMS)} (%(default)s)")
    add("--runs", type=int, default=3, help="each figure is the median of so many (%(default)s)")
    add("--copies", type=int, choices=(1, 3), default=1, help="replicas of each block, in every system")
    add("--set", action="append", default=[], metavar="KEY=VALUE", help="a setting for pfsfuse")
    add("--directory", type=Path, default=Path("/var/tmp"), help="where the data goes (%(default)s)")
    add("--json", type=Path, default=Path("bench.json"), help="where the results go (%(default)s)")
    for name, suite in suites.items():
        suite.add_options(parser.add_argument_group(name, suite.__doc__.splitlines()[0]))
    options = parser.parse_intermixed_args()
    options.suites = list(suites) if options.suites in ([], ["all"]) else options.suites
    options.systems = options.systems.split(",")
    for what, given, known in (("suite", options.suites, suites), ("system", options.systems, SYSTEMS)):
        if unknown := [name for name in given if name not in known]:
            parser.error(f"no {what} is called {unknown[0]}; there are {', '.join(known)}")
    if options.runs < 1:
        parser.error("--runs must be at least 1")
    return options


def main() -> None:
    suites = find_suites()
    options = parse_options(suites)
    for number in (signal.SIGTERM, signal.SIGHUP):  # tear down, as for Ctrl-C
        signal.signal(number, lambda number, _: sys.exit(128 + number))
    report = {"machine": results.machine(), "options": vars(options), "suites": {}}
    options.json.parent.mkdir(parents=True, exist_ok=True)
    for name in options.suites:
        with Bench(options) as bench:  # no suite runs beside another's servers or data
            before = machine_ticks()
            table = suites[name].run(bench)
            passed, stolen = (now - then for now, then in zip(machine_ticks(), before, strict=True))
            print(f"\n{table.render(name)}\n{stolen / passed:.0%} of the time was stolen\n", flush=True)
            report["suites"][name] = table.summary() | {"stolen_share": stolen / passed}
            options.json.write_text(json.dumps(report, indent=1, default=str) + "\n")
    print(f"Results: {options.json}")


if __name__ == "__main__":
    main()
