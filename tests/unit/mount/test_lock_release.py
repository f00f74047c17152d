"""A signal that ends a `close` early must not leave its lock at the metadata server."""

import contextlib
from types import SimpleNamespace

import trio

from pfsfuse.client.metadata.locks import Locks
from pfsfuse.mount.handlers.locks import LockHandlers
from pfsfuse.protocol.messages.metadata import Lock, LockKind
from pfsfuse.protocol.ranges import EVERYTHING

INO, OWNER, HANDLE = 5, 6, 7


class SilentSession:
    """Its lease is in doubt, so `ask` sends nothing, and no reply ever comes."""

    def __init__(self):
        self.sent = []

    async def ask(self, request):
        await trio.sleep_forever()

    def submit(self, request):
        self.sent.append(request.lock.kind)
        return SimpleNamespace(wait=trio.sleep_forever)


def holding_a_lock(*before_unlock):
    session = SilentSession()
    handlers = LockHandlers(Locks(session), None, *before_unlock)
    handlers.restore(Lock(INO, False, OWNER, 1, LockKind.EXCLUSIVE, EVERYTHING), HANDLE)
    return session, handlers


def interrupted(call, *arguments):
    """Runs it up to its first wait."""

    async def run():
        with trio.CancelScope() as scope, contextlib.suppress(OSError):
            scope.cancel()
            await call(*arguments)

    trio.run(run)


def test_the_unlock_is_sent_before_any_wait_for_the_server():
    session, handlers = holding_a_lock()
    interrupted(handlers.closed_by, INO, HANDLE, OWNER, 1)
    assert session.sent == [LockKind.UNLOCK] and not handlers.owners


def test_a_lock_stays_on_record_until_its_unlock_is_sent():
    async def collect_stores(thread):
        if thread:
            await trio.sleep_forever()

    session, handlers = holding_a_lock(collect_stores)
    interrupted(handlers.closed_by, INO, HANDLE, OWNER, 1)
    assert not session.sent
    interrupted(handlers.released, INO, HANDLE)
    assert session.sent == [LockKind.UNLOCK] and not handlers.owners
