"""Measured rates: taking them, and showing them as a Markdown table and as JSON."""

import os
import platform
import re
import statistics
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

Rates = dict[str, float]


@contextmanager
def timed(rates: Rates, name: str, amount: float) -> Iterator[None]:
    start = time.perf_counter()
    yield
    rates[name] = amount / (time.perf_counter() - start)


@dataclass
class Table:
    """Samples by row and column. A row's ratio is the median of `subject` over the best among `rivals`.

    Each of `variants` is the subject with other settings, and gets a ratio of its own. A table with
    `mean_without` ends in the geometric mean of the ratios of all rows but those.
    """

    subject: str
    rivals: tuple[str, ...]
    variants: tuple[str, ...] = ()
    mean_without: tuple[str, ...] | None = None
    samples: dict[str, dict[str, list[float]]] = field(default_factory=dict)

    def add(self, column: str, rates: Rates) -> None:
        for row, rate in rates.items():
            self.samples.setdefault(row, {}).setdefault(column, []).append(rate)

    def medians(self) -> dict[str, Rates]:
        return {row: {c: statistics.median(v) for c, v in by.items()} for row, by in self.samples.items()}

    def ratios(self, column: str | None = None) -> Rates:
        column = column or self.subject
        return {
            row: by[column] / best
            for row, by in self.medians().items()
            if column in by and (best := max((by.get(rival, 0) for rival in self.rivals), default=0))
        }

    def mean(self, column: str | None = None) -> float | None:
        if self.mean_without is None:
            return None
        counted = [ratio for row, ratio in self.ratios(column).items() if row not in self.mean_without]
        return statistics.geometric_mean(counted) if counted else None

    def summary(self) -> dict[str, object]:
        variants = {name: {"ratios": self.ratios(name), "mean": self.mean(name)} for name in self.variants}
        figures = {"medians": self.medians(), "ratios": self.ratios(), "mean": self.mean()}
        return figures | {"variants": variants, "samples": self.samples}

    def markdown(self) -> str:
        medians = self.medians()
        columns = list(dict.fromkeys(column for by in medians.values() for column in by))
        rated = {name: ratios for name in (self.subject, *self.variants) if (ratios := self.ratios(name))}
        heads = [*columns, *("Ratio" if name == self.subject else f"Ratio, {name}" for name in rated)]
        lines = [["Work", *heads], ["---", *["--:"] * len(heads)]]
        for row, by in medians.items():
            figures = (_figure(by[column]) if column in by else "" for column in columns)
            lines.append([row, *figures, *(self._ratio(ratios.get(row)) for ratios in rated.values())])
        if self.mean() is not None:
            left_out = "".join(f', without "{row}"' for row in self.mean_without or () if row in medians)
            means = (self._ratio(self.mean(name)) for name in rated)
            lines.append([f"Geometric mean{left_out}", *[""] * len(columns), *means])
        return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)

    def _ratio(self, ratio: float | None) -> str:
        if ratio is None:
            return ""
        text = f"{ratio:.3f}" if 0.995 <= ratio < 1 else f"{ratio:.2f}"  # a loss must not round to a draw
        return f"{text}, loses" if ratio < 1 and self.mean_without is not None else text


def _figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 or value == int(value) else f"{value:.2f}"


def machine() -> dict[str, object]:
    model = re.search(r"^model name\s*: (.*)", Path("/proc/cpuinfo").read_text(), re.MULTILINE)
    return {
        "processor": model[1] if model else platform.machine(),
        "cores": len(os.sched_getaffinity(0)),
        "memory_gib": round(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / (1 << 30), 1),
        "kernel": platform.release(),
        "python": platform.python_version(),
        "load_at_start": os.getloadavg()[0],
    }
