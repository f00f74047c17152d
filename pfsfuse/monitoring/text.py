"""Figures, ranges and tables as text for a terminal."""

from collections.abc import Collection, Sequence

from pfsfuse.protocol.ranges import INFINITY


def printable(text: str) -> str:
    """Names come from other people, and must not command the terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def size(count: float | None) -> str:
    if count is None:
        return "-"
    power = min(max(int(count).bit_length() - 1, 0) // 10, 6)
    return f"{count / 1024**power:.1f} {'KMGTPE'[power - 1]}iB" if power else f"{count:.0f} B"


def duration(seconds: float) -> str:
    for unit, unit_s in ("d", 86_400), ("h", 3600), ("min", 60):
        if seconds >= 2 * unit_s:
            return f"{seconds // unit_s:.0f} {unit}"
    return f"{seconds:.0f} s"


def span(start: int, end: int | None) -> str:
    """A half-open range, with both ends included as people count them."""
    if end is None or end == INFINITY:
        return f"{start}-end"
    return f"{start}-{end - 1}" if end - start > 1 else str(start)


def table(head: Sequence[str], rows: Sequence[Sequence[object]], text_columns: Collection[int]) -> str:
    """The columns that do not hold text are aligned to the right. No line is ever wrapped or cut."""
    lines = [[printable(str(cell)) for cell in row] for row in (head, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    layout = "  ".join(f"{{:{'<' if i in text_columns else '>'}{width}}}" for i, width in enumerate(widths))
    return "\n".join(layout.format(*line).rstrip() for line in lines)
