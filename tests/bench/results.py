"""Measured rates: taking them, and showing them as a table and as JSON."""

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
    """Samples by row and column. A row's ratio is the median of `subject` over the best among `rivals`."""

    subject: str
    rivals: tuple[str, ...]
    samples: dict[str, dict[str, list[float]]] = field(default_factory=dict)

    def add(self, column: str, rates: Rates) -> None:
        for row, rate in rates.items():
            self.samples.setdefault(row, {}).setdefault(column, []).append(rate)

    def medians(self) -> dict[str, Rates]:
        return {row: {c: statistics.median(v) for c, v in by.items()} for row, by in self.samples.items()}

    def ratios(self) -> Rates:
        return {
            row: by[self.subject] / best
            for row, by in self.medians().items()
            if self.subject in by and (best := max((by.get(rival, 0) for rival in self.rivals), default=0))
        }

    def summary(self) -> dict[str, object]:
        return {"medians": self.medians(), "ratios": self.ratios(), "samples": self.samples}

    def render(self, title: str) -> str:
        medians, ratios = self.medians(), self.ratios()
        columns = list(dict.fromkeys(column for by in medians.values() for column in by))
        lines = [[title, *columns, "ratio" if ratios else ""]]
        for row, by in medians.items():
            cells = [_figure(by[column]) if column in by else "" for column in columns]
            lines.append([row, *cells, f"{ratios[row]:.2f}" if row in ratios else ""])
        width = max(len(line[0]) for line in lines)
        text = [
            (f"{label:{width}}" + "".join(f" {c:>11}" for c in cells)).rstrip() for label, *cells in lines
        ]
        if ratios:
            mean, lowest = statistics.geometric_mean(ratios.values()), min(ratios.values())
            text.append(f"{self.subject} over the best other: geometric mean {mean:.2f}, lowest {lowest:.2f}")
        return "\n".join(text)


def _figure(value: float) -> str:
    return f"{value:.0f}" if value >= 100 else f"{value:.2f}"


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
