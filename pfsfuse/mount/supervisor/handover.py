"""The old daemon's part in `pfs remount`: reaching a moment at which its death loses nothing."""

import errno
from collections.abc import Callable
from typing import NoReturn

import trio

from pfsfuse.client.core import Core
from pfsfuse.errors import UserError, fail
from pfsfuse.mount.fuse import requests
from pfsfuse.mount.fuse.request_loop import RequestLoop
from pfsfuse.mount.handlers.files import Handlers
from pfsfuse.mount.modes import Parts
from pfsfuse.mount.supervisor.ledger import Fact, Kind, Ledger
from pfsfuse.mount.supervisor.recorder import Recorder

FINISH_REQUESTS_S = 1.0  # those that take longer are repeated
MAX_PAUSE_S = 10.0
RECHECK_S = 0.005


async def hand_over(
    core: Core,
    parts: Parts,
    loop: RequestLoop,
    ledger: Ledger,
    recorder: Recorder,
    end_process: Callable[[], NoReturn],
) -> None:
    """Does not return. If the writes cannot be stored it raises, and the daemon serves on."""
    _check_mode(parts, ledger)
    with trio.move_on_after(core.config.io_timeout_s):
        await _store_writes(core)  # the bulk of them, while programs still run
        loop.pause()
        try:
            with trio.move_on_after(FINISH_REQUESTS_S):
                while _is_busy():
                    await trio.sleep(RECHECK_S)
            with trio.move_on_after(MAX_PAUSE_S):
                await _store_writes(core)
                while not _is_all_stored(core, parts):
                    await trio.sleep(RECHECK_S)
                    await _store_writes(core)
                _check_mode(parts, ledger)
                recorder.review_all()
                for ino in core.stream.unreported:
                    ledger[Kind.UNSAVED].put(ino)
                if not _is_busy():
                    ledger[Kind.FACT].put(Fact.HANDED_OVER)
                end_process()
        finally:
            loop.resume()
    raise fail(errno.ETIMEDOUT, "it cannot store its writes now; see pfs status")


def _check_mode(parts: Parts, ledger: Ledger) -> None:
    if ledger[Kind.FILE] and not isinstance(parts.handlers, Handlers):
        raise UserError("open files would not outlive it in the open-to-close mode; close them first")


def _is_busy() -> bool:
    return not all(request.waits_for_others for request in requests.in_progress())


def _is_all_stored(core: Core, parts: Parts) -> bool:
    if core.table.applied < core.stream.last_sequence:
        return False
    if any(file.is_uncommitted for file in core.table.writing):
        return False
    handlers = parts.handlers
    return not (
        isinstance(handlers, Handlers) and any(map(handlers.has_unsaved, parts.nodes.by_ino.values()))
    )


async def _store_writes(core: Core) -> None:
    """Open files are synced too: a successor's fsync cannot tell whether a file server lost these writes."""
    for inode in list(core.table.inodes.values()):
        if (file := inode.file) and file.writes:
            needs_sync = inode.write_handles and (file.is_uncommitted or file.writes.unsynced)
            handle = core.open(inode, writable=False)
            try:
                if needs_sync and inode.ino not in core.stream.unreported:  # that is for a program's fsync
                    await core.fsync(handle)
                else:
                    await core.committer.commit(file)
            finally:
                core.close(handle)
    await core.stream.wait(core.stream.last_sequence)
