"""What every call of the API goes through."""

import contextlib
import errno
import os
from collections.abc import AsyncIterator

import trio

from pfsfuse.client.api.arguments import PathName
from pfsfuse.client.api.walk import Walk
from pfsfuse.client.core import Core
from pfsfuse.client.open_close import Files
from pfsfuse.client.permissions import User, current_umask
from pfsfuse.errors import fail


class Calls:
    def __init__(self, core: Core, user: User, copies: Files | None = None) -> None:
        """`copies` is for open-to-close consistency."""
        self._core, self._user, self._copies, self._umask = core, user, copies, current_umask()
        self._is_connected = True

    @contextlib.asynccontextmanager
    async def _call(self, path: PathName | None, other: PathName | None = None) -> AsyncIterator[Walk]:
        """Errors raised within get the caller's paths."""
        # A loop of calls that the cache answers must not starve the lease and the revocations.
        await trio.lowlevel.checkpoint()
        if not self._is_connected:
            raise disconnected()
        try:
            with Walk(self._core, self._user) as walk:
                yield walk
        except OSError as error:
            first, second = (None if name is None else os.fspath(name) for name in (path, other))
            raise OSError(error.errno, error.strerror, first, None, second) from None


def disconnected() -> OSError:
    return fail(errno.ENOTCONN, "this pfsfuse client has disconnected")
