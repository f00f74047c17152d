"""Files that are open on one mount while another client wants to write to them."""

import errno
from collections.abc import Iterable

from pfsfuse.errors import fail
from pfsfuse.protocol.messages import open_files as wire
from pfsfuse.protocol.messages.base import Done
from pfsfuse.servers.metadata.tokens.dispatcher import Dispatcher, Job
from pfsfuse.servers.metadata.tokens.manager import TokenManager
from pfsfuse.servers.metadata.tokens.notices import Notices

CLOSES_PATIENCE_S = 2.0  # a frozen mount must not hold up a call that does not wait
SIZE_PATIENCE_S = 120.0  # a frozen mount loses its session sooner


class OpenFiles:
    """Passes a writer's new size to the mounts that have the file open, and protects running programs.

    Opening a file asks no server, so this knows only some opens. A mount reports one when it does not
    hold the file's attributes token: at the open, or before it gives the token up. Every write token
    revokes that token first, so `admit_writer` has heard of all the opens that matter.
    """

    def __init__(self, dispatcher: Dispatcher, tokens: TokenManager, notices: Notices) -> None:
        self._dispatcher, self._tokens, self._notices = dispatcher, tokens, notices
        self._open_for: dict[int, dict[int, int]] = {}  # by inode and client
        dispatcher.route(wire.SetOpenFor, self._set_open_for)
        dispatcher.route(wire.Grew, self._grew)

    def admit_writer(self, job: Job, ino: int) -> None:
        """Call it once the job's revocations are answered, and before it gets a write token or publishes."""
        if ino not in self._open_for:
            return
        if running := self._others(ino, job.client, wire.RUNNING):
            self._notices.wait_for(job, running, lambda id: wire.ReportCloses(id, ino), CLOSES_PATIENCE_S)
            raise fail(errno.ETXTBSY, "the file is running as a program on another mount")
        if self._others(ino, job.client, wire.WATCHING):
            self._dispatcher.push(job.client, wire.Watched(0, ino, True))

    def replace_client(self, client: int, opens: Iterable[tuple[int, int]]) -> None:
        for ino in [ino for ino, clients in self._open_for.items() if client in clients]:
            self._record(client, ino, 0)
        for ino, open_for in opens:
            self._record(client, ino, open_for)

    def _set_open_for(self, job: Job, request: wire.SetOpenFor) -> Done:
        """The writers need not answer: the mount asks for the size next, and that query follows this push."""
        self._record(job.client, request.ino, request.open_for)
        if request.open_for & wire.WATCHING:
            for writer in self._tokens.other_writers(request.ino, job.client):
                self._dispatcher.push(writer, wire.Watched(0, request.ino, True))
        return Done()

    def _grew(self, job: Job, request: wire.Grew) -> Done:
        ino, news = request.ino, (request.size, request.content)
        watchers = self._others(ino, job.client, wire.WATCHING)
        self._notices.wait_for(job, watchers, lambda id: wire.NewSize(id, ino, *news), SIZE_PATIENCE_S)
        if not watchers:
            self._dispatcher.push(job.client, wire.Watched(0, ino, False))
        return Done()

    def _others(self, ino: int, client: int, wanted: int) -> list[int]:
        opens = self._open_for.get(ino, {})
        return [other for other, open_for in opens.items() if open_for & wanted and other != client]

    def _record(self, client: int, ino: int, open_for: int) -> None:
        clients = self._open_for.setdefault(ino, {})
        clients[client] = open_for
        if not open_for:
            del clients[client]
        if not clients:
            del self._open_for[ino]
