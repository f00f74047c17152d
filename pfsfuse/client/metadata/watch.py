"""Reads the metadata server's feed of changes."""

import errno
from typing import TYPE_CHECKING

import trio

from pfsfuse.client.cache.inode import Inode
from pfsfuse.client.metadata.permissions import User
from pfsfuse.client.session import Session
from pfsfuse.errors import fail
from pfsfuse.protocol.messages.watch import (
    MAX_CURSOR_LENGTH,
    MAX_WAIT_S,
    NOT_A_CURSOR,
    EventPage,
    ReadEvents,
)
from pfsfuse.rpc.channel import Call

if TYPE_CHECKING:
    from pfsfuse.client.core import Core


async def read_events(core: "Core", inode: Inode, user: User, cursor: str | None, wait_s: float) -> EventPage:
    """The next events below a directory that the user may see. Waits up to `wait_s` for the first.

    Without a cursor it returns at once, with no events and the cursor of now. Any page may be empty, so
    call again with the page's cursor. The caller keeps the inode retained from one call to the next, and
    does not change the page, which other callers may have too.

    ESTALE means that events are missing and the caller must rescan. ENOENT follows the last event of a
    directory that has been removed. After EIO the same cursor is still good.
    """
    if cursor is not None and not (cursor.isascii() and len(cursor) <= MAX_CURSOR_LENGTH):
        raise fail(errno.EINVAL, NOT_A_CURSOR)
    wait_s = min(wait_s, MAX_WAIT_S) if wait_s > 0 else 0.0
    request = ReadEvents(inode.ino, cursor, wait_s, user.uid, [user.gid, *sorted(user.groups)])
    session = core.session
    while True:
        await session.valid()
        client = session.client
        try:
            return await _ask_and_sleep(session, request)
        except OSError as error:
            if error.errno != errno.EIO or session.client == client:  # a cursor outlives a session
                raise


class _Answered:
    """A call's `on_done`, for any number of tasks."""

    def __init__(self) -> None:
        self.event = trio.Event()

    def __call__(self, call: Call[EventPage]) -> None:
        self.event.set()


async def _ask_and_sleep(session: Session, request: ReadEvents) -> EventPage:
    """`Session.ask` would poll for the reply, which is seldom prompt, and take the CPU from writers.

    A caller that is cancelled leaves the call to run out, since others may share it.
    """
    call = _waiting_alike(session, request) or session.submit(request, on_done=_Answered())
    if isinstance(call.on_done, _Answered):
        await call.on_done.event.wait()
    return await call.wait()


def _waiting_alike(session: Session, request: ReadEvents) -> Call[EventPage] | None:
    """Programs that watch the same directory share one request, if it ends in time for them."""
    if not (request.cursor and request.wait_s):
        return None
    deadline = trio.current_time() + request.wait_s
    for call in session.pending.values():
        other = call.request
        if (
            isinstance(other, ReadEvents)
            and other.cursor == request.cursor
            and (other.ino, other.uid, other.groups) == (request.ino, request.uid, request.groups)
            and call.started_at + other.wait_s <= deadline
        ):
            return call
    return None
