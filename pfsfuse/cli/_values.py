"""Options that take the values of the configuration file: sizes and addresses."""

from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")


def parsed_by(parse: Callable[[object], T]) -> Callable[[str], T]:
    """A click type from a parser of `pfsfuse.config.values`."""

    def convert(text: str) -> T:
        try:
            return parse(text)
        except ValueError as error:
            raise ValueError(f"expected {error}") from None

    return convert
