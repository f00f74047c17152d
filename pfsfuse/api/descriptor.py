"""What a descriptor stands for, and the turns that calls take on it."""

import errno
from dataclasses import dataclass, field

import trio

from pfsfuse.api.arguments import PathName
from pfsfuse.api.calls.base import Call
from pfsfuse.api.open_file import StrictFile
from pfsfuse.errors import fail
from pfsfuse.system.condition import Condition


@dataclass(slots=True, eq=False)
class Descriptor:
    """An open file with its position. Calls use it through a `Turn`, so that `close` can wait for them."""

    path: PathName
    content: StrictFile
    writable: bool
    position: int = 0
    is_moving: bool = False  # a call that uses the position is in progress
    is_closed: bool = False
    calls: int = 0
    call_ended: Condition = field(default_factory=Condition)

    async def close(self) -> None:
        """Calls in progress end first."""
        self.is_closed = True
        try:
            with trio.CancelScope(shield=True):
                while self.calls:
                    await self.call_ended.wait()
            await self.content.flush()
        finally:
            self.content.close()


class Turn:
    """One call on a descriptor, which stays open meanwhile. Calls that move the position take turns."""

    def __init__(self, call: Call, file: Descriptor, moves: bool) -> None:
        self._call, self._file, self._moves = call, file, moves

    async def __aenter__(self) -> Descriptor:
        await self._call.__aenter__()
        file = self._file
        while self._moves and file.is_moving:
            await file.call_ended.wait()
        if file.is_closed:
            raise fail(errno.EBADF)
        file.calls += 1
        file.is_moving |= self._moves
        return file

    async def __aexit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        file = self._file
        file.calls -= 1
        file.is_moving &= not self._moves
        file.call_ended.fire()
        await self._call.__aexit__(kind, error, trace)
