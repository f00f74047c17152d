"""Measure pfsfuse beside MooseFS, GlusterFS and CephFS, in one run and taking turns.

A suite is a module in tests/bench/suites. Its docstring describes it, `add_options(group)` declares
its options, and `run(bench)` returns its Table. One that sets `BESIDE_PEERS` runs once for each link.
Tables go to standard output as Markdown, and progress to standard error. Only ratios from one run count.
"""

import argparse
import importlib
import json
import pkgutil
import signal
import sys
import time
from pathlib import Path
from types import ModuleType

from tests.bench import results
from tests.bench.processes import machine_ticks
from tests.bench.systems import DELAYED_SYSTEMS, LOOPBACK_SYSTEMS, SYSTEMS, Bench


def find_suites() -> dict[str, ModuleType]:
    modules = pkgutil.iter_modules([str(Path(__file__).with_name("suites"))])
    return {module.name: importlib.import_module(f"tests.bench.suites.{module.name}") for module in modules}


def round_trips(text: str) -> list[int]:
    if not all(word.isdecimal() for word in text.split(",")):
        raise argparse.ArgumentTypeError("expected whole microseconds, such as 0,1000")
    return [int(word) for word in text.split(",")]


def parse_options(suites: dict[str, ModuleType]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m tests.bench", description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("suites", nargs="*", metavar="SUITE", help=f"of {', '.join(suites)} (all)")
    defaults = f"{','.join(LOOPBACK_SYSTEMS)} on loopback; {','.join(DELAYED_SYSTEMS)} on a delayed link"
    add("--systems", help=f"of {','.join(SYSTEMS)} ({defaults})")
    add("--rtt-us", type=round_trips, default="0,1000", help="each link's delay; 0 is loopback (%(default)s)")
    add("--runs", type=int, default=3, help="each figure is the median of so many (%(default)s)")
    add("--copies", type=int, choices=(1, 3), default=1, help="replicas of each block, in every system")
    add("--set", action="append", default=[], metavar="KEY=VALUE", help="a setting for pfsfuse")
    add("--directory", type=Path, default=Path("/var/tmp"), help="where the data goes (%(default)s)")
    add("--json", type=Path, default=Path("bench.json"), help="where the results go (%(default)s)")
    for name, suite in suites.items():
        suite.add_options(parser.add_argument_group(name, suite.__doc__.splitlines()[0]))
    options = parser.parse_intermixed_args()
    options.suites = list(suites) if options.suites in ([], ["all"]) else options.suites
    options.systems = options.systems.split(",") if options.systems else []
    for what, given, known in (("suite", options.suites, suites), ("system", options.systems, SYSTEMS)):
        if unknown := [name for name in given if name not in known]:
            parser.error(f"no {what} is called {unknown[0]}; there are {', '.join(known)}")
    if options.runs < 1:
        parser.error("--runs must be at least 1")
    return options


def measure(title: str, suite: ModuleType, bench: Bench) -> dict[str, object]:
    """Run one suite and print its table. Returns its part of the JSON report."""
    before, started_at = machine_ticks(), time.monotonic()
    table = suite.run(bench)
    passed, stolen = (now - then for now, then in zip(machine_ticks(), before, strict=True))
    note = f"Took {time.monotonic() - started_at:.0f} s, of which a hypervisor stole {stolen / passed:.0%}."
    print(f"\n## {title}\n\n{table.markdown()}\n\n{note}", flush=True)
    return table.summary() | {"stolen_share": stolen / passed}


def main() -> None:
    suites = find_suites()
    options = parse_options(suites)
    for number in (signal.SIGTERM, signal.SIGHUP):  # tear down, as for Ctrl-C
        signal.signal(number, lambda number, _: sys.exit(128 + number))
    report = {"machine": results.machine(), "options": vars(options), "suites": {}}
    options.json.parent.mkdir(parents=True, exist_ok=True)
    # Suites that run beside the peers share them. No other suite runs beside another's servers or data.
    compared = [name for name in options.suites if getattr(suites[name], "BESIDE_PEERS", False)]
    rounds = [(rtt_us, compared) for rtt_us in options.rtt_us]
    rounds += [(0, [name]) for name in options.suites if name not in compared]
    for rtt_us, names in rounds:
        with Bench(options, rtt_us) as bench:
            for name in names:
                title = f"{name}, {rtt_us / 1000:g} ms link" if rtt_us else name
                report["suites"][title] = measure(title, suites[name], bench)
                options.json.write_text(json.dumps(report, indent=1, default=str) + "\n")
    print(f"Results: {options.json}", file=sys.stderr)


if __name__ == "__main__":
    main()
