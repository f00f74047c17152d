"""Draw one table of results as an SVG: pfsfuse over the best peer, on a logarithmic axis."""

import argparse
import json
import math
from collections.abc import Iterator
from html import escape
from pathlib import Path

from tests.bench.results import Rates
from tests.bench.systems import PEERS

WIDTH, LEFT, RIGHT, TOP, ROW = 860, 190, 530, 74, 25
WINNING, LOSING, QUIET = "#1f6fd0", "#c9560c", "#5d6878"


def text(x: float, y: float, content: str, anchor: str = "start", extra: str = "") -> str:
    return f'<text x="{x:.1f}" y="{y}" text-anchor="{anchor}" {extra}>{escape(content)}</text>'


def draw(ratios: Rates, medians: dict[str, Rates]) -> Iterator[str]:
    low, high = min(0.5, min(ratios.values()) / 1.2), max(2, max(ratios.values()) * 2)
    bottom, quiet = TOP + ROW * len(ratios), f'fill="{QUIET}"'
    systems = [system for system in ("pfsfuse", *PEERS) if any(system in by for by in medians.values())]
    columns = {system: RIGHT + 78 * number for number, system in enumerate(systems, 1)}

    def x(ratio: float) -> float:
        return LEFT + (RIGHT - LEFT) * math.log(ratio / low) / math.log(high / low)

    size = f'width="{WIDTH}" height="{bottom + 34}"'
    yield f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif" font-size="12">'
    yield f'<rect {size} rx="6" fill="white"/>'
    yield text(16, 26, "pfsfuse's rate over the best peer's", extra='font-size="16" font-weight="bold"')
    yield text(16, 44, "Medians of one run, on a logarithmic axis. Right of 1 is faster.", extra=quiet)
    for tick in (step * 10.0**power for power in range(-3, 5) for step in (1, 3)):
        if low <= tick <= high:
            stroke = QUIET if tick == 1 else "#dde1e7"
            yield f'<path d="M{x(tick):.1f},{TOP - 4}V{bottom}" stroke="{stroke}"/>'
            yield text(x(tick), bottom + 16, f"{tick:g}", "middle", quiet)
    for system, edge in columns.items():
        yield text(edge, TOP - 8, system, "end", quiet)
    for number, (row, ratio) in enumerate(ratios.items()):
        y, (start, end) = TOP + number * ROW, sorted((x(1), x(ratio)))
        colour = WINNING if ratio >= 1 else LOSING
        yield text(LEFT - 8, y + 14, row, "end")
        yield f'<rect x="{start:.1f}" y="{y + 2}" width="{end - start:.1f}" height="16" fill="{colour}"/>'
        yield text(end + 5, y + 14, f"{ratio:.2f}" if ratio < 10 else f"{ratio:.0f}")
        for system, edge in columns.items():
            yield text(edge, y + 14, f"{medians[row][system]:,.0f}", "end")
    yield "</svg>\n"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m tests.bench.chart", description=__doc__)
    parser.add_argument("results", type=Path, help="the JSON that the benchmark wrote")
    parser.add_argument("svg", type=Path)
    parser.add_argument("--table", default="workloads", help='or, say, "workloads, 1 ms link" (%(default)s)')
    options = parser.parse_args()
    try:
        suite = json.loads(options.results.read_text())["suites"].get(options.table, {})
    except (OSError, ValueError, KeyError) as error:
        parser.exit(1, f"cannot read results from {options.results}: {error}\n")
    if not suite.get("ratios"):
        parser.exit(1, f"{options.results} holds no run of `{options.table}` with pfsfuse and a peer\n")
    options.svg.write_text("\n".join(draw(suite["ratios"], suite["medians"])))


if __name__ == "__main__":
    main()
