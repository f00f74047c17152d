"""What every call of the API goes through."""

import errno
import os

import trio

from pfsfuse.api.arguments import PathName
from pfsfuse.api.walk import Walk
from pfsfuse.client.core import Core
from pfsfuse.client.metadata.permissions import User, current_umask
from pfsfuse.client.open_close import Files
from pfsfuse.errors import fail


class Calls:
    """The state that AsyncClient's groups of methods share. Each method runs inside `self._call(path)`.

    With `task_per_call`, the blocking client starts a task for each call, which already lets others run.
    """

    def __init__(self, core: Core, copies: Files | None, *, task_per_call: bool) -> None:
        """`copies` is for open-to-close consistency."""
        self._core, self._copies, self._task_per_call = core, copies, task_per_call
        self._user, self._umask = User.current(), current_umask()
        self._is_connected = self._may_watch = True
        self._watching: set[trio.CancelScope] = set()  # the calls that wait for events

    def _call(self, path: PathName | None, other: PathName | None = None) -> "Call":
        return Call(self, path, other)

    async def _begin(self) -> None:
        if not self._task_per_call:
            # A loop of calls that the cache answers must not starve the lease and the revocations.
            await trio.lowlevel.checkpoint()
        if not self._is_connected:
            raise disconnected()


class Call:
    """Gives errors the caller's paths. A class, since a generator would cost more than a cached read."""

    def __init__(self, calls: Calls, path: PathName | None, other: PathName | None) -> None:
        self._calls, self._paths = calls, (path, other)
        self._walk = Walk(calls._core, calls._user)

    async def __aenter__(self) -> Walk:
        await self._calls._begin()
        return self._walk

    async def __aexit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        self._walk.release()
        if isinstance(error, OSError):
            first, second = (None if path is None else os.fspath(path) for path in self._paths)
            raise OSError(error.errno, error.strerror, first, None, second) from None


def disconnected() -> OSError:
    return fail(errno.ENOTCONN, "this pfsfuse client has disconnected")
