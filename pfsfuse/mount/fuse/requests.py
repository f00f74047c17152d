"""The requests being handled: each gets an errno whatever happens, and a signal can end its wait."""

import errno
import functools
import logging
import re
import signal
from collections.abc import Awaitable, Callable, Coroutine
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import trio
from pyfuse3 import FUSEError

from pfsfuse.mount.fuse import device

log = logging.getLogger(__name__)
P = ParamSpec("P")
T = TypeVar("T")
RECHECK_S = 0.1
PF_EXITING = 4

_scopes: dict[int, trio.CancelScope] = {}
_callers: dict[int, int] = {}
# A worker's requests share a cancel scope until one is cancelled: a new one costs more than most do.
_worker_scopes: dict[trio.lowlevel.Task, trio.CancelScope] = {}


async def run_worker(work: Callable[..., Awaitable[None]], *arguments: object) -> None:
    task = trio.lowlevel.current_task()
    _worker_scopes[task] = trio.CancelScope().__enter__()
    try:
        await work(*arguments)
    finally:
        _worker_scopes.pop(task).__exit__(None, None, None)


def handler(function: Callable[P, Awaitable[T]]) -> Callable[P, Coroutine[Any, Any, T]]:
    """For pyfuse3's handlers, in which any exception but FUSEError would end the mount."""

    @functools.wraps(function)
    async def guarded(*arguments: P.args, **keywords: P.kwargs) -> T:
        unique, _callers[unique] = device.UNIQUE_AND_PID.unpack_from(device.head)
        task = trio.lowlevel.current_task()
        _scopes[unique] = scope = _worker_scopes[task]
        try:
            return await function(*arguments, **keywords)
        except Exception as error:
            raise FUSEError(_errno_of(error)) from None
        except BaseException:
            if not scope.cancel_called:
                raise
            raise FUSEError(errno.EINTR) from None
        finally:
            del _scopes[unique], _callers[unique]
            if scope.cancel_called:
                scope.__exit__(None, None, None)
                _worker_scopes[task] = trio.CancelScope().__enter__()

    return guarded


def answer_soon(nursery: trio.Nursery, unique: int, work: Callable[[], Awaitable[bytes]]) -> None:
    """The same for a request that pyfuse3 never sees."""
    _scopes[unique] = scope = trio.CancelScope()

    async def answer() -> None:
        code, payload = errno.EINTR, b""
        try:
            with scope:
                code, payload = 0, await work()
        except Exception as error:
            code = _errno_of(error)
        del _scopes[unique]
        try:
            device.reply(unique, code, payload)
        except OSError as error:
            log.debug("the kernel no longer waits for a reply: %s", error)

    nursery.start_soon(answer)


async def interrupt(unique: int, is_warranted: Callable[[], bool]) -> None:
    """Programs do not expect EINTR from a disk, so a call that is making progress is left to finish.

    Even when some server is away the call gets a moment, since it may not need that one.
    """
    while unique in _scopes and not is_dying(_callers.get(unique, 0)):
        await trio.sleep(RECHECK_S)
        if is_warranted():
            break
    if scope := _scopes.get(unique):
        scope.cancel()


def interrupt_all() -> None:
    for scope in _scopes.values():
        scope.cancel()


def is_dying(pid: int) -> bool:
    """Whether the process is exiting, or has a signal pending that will end it."""
    try:
        flags = int(Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()[6])
        pending = re.findall(rb"^S(?:ig|hd)Pnd:\s*(\w+)", Path(f"/proc/{pid}/status").read_bytes(), re.M)
    except OSError:
        return False
    return bool(flags & PF_EXITING) or any(int(mask, 16) >> signal.SIGKILL - 1 & 1 for mask in pending)


def _errno_of(error: Exception) -> int:
    if isinstance(error, OSError | FUSEError) and error.errno:
        return error.errno
    log.error("a request failed", exc_info=error)
    return errno.EIO
