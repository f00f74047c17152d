"""The errors that the product raises on purpose."""

import os


class UserError(Exception):
    """A mistake that the user can correct. Commands print it as one line, without a traceback."""


def fail(code: int, detail: str = "") -> OSError:
    """The OSError for a POSIX errno, with the cause when the errno alone would not name it."""
    return OSError(code, detail or os.strerror(code))


def first_cause(error: BaseException) -> BaseException:
    """The one error to report out of the groups that nurseries raise."""
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    return error
