"""For pickles from release 0.1."""

from pfsfuse.api.results import ReadResult, Recipe, Stat, WriteResult

__all__ = ["ReadResult", "Recipe", "Stat", "WriteResult"]
