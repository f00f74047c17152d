"""A watcher's place in the log, and its spelling."""

import errno
import re
from typing import NamedTuple

from pfsfuse.errors import fail
from pfsfuse.protocol.messages.watch import NOT_A_CURSOR

_SPELLING = re.compile(r"([0-9a-f]{1,15})-([0-9a-f]{1,16})-([0-9a-f]{1,4})-([0-9a-f]{1,15})z")


class Cursor(NamedTuple):
    """Before the row at `start`, or inside it. `stamp` ties it to one history: see `ChangeLog`."""

    start: int
    stamp: int  # of the last row of which anything has been read
    skip: int  # how many of the row's changes have been read
    ino: int  # the watched directory

    def __str__(self) -> str:
        return spell(*self)


def spell(start: int, stamp: int, skip: int, ino: int) -> str:
    return f"{start:x}-{stamp:x}-{skip:x}-{ino:x}z"  # the last letter shows that it was not cut short


def parse(text: str) -> Cursor:
    if not (match := _SPELLING.fullmatch(text.strip())):
        raise fail(errno.EINVAL, NOT_A_CURSOR)
    return Cursor(*(int(number, 16) for number in match.groups()))


def must_rescan(cause: str) -> OSError:
    return fail(errno.ESTALE, f"{cause}; watch without a cursor and rescan the directory")
