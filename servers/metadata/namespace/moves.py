"""Passes the new name of a directory on to the other clients that hold it."""

import itertools

import trio

from pfsfuse.protocol.messages.base import Done
from pfsfuse.protocol.messages.moves import AnnounceMove, Followed, Moved
from pfsfuse.servers.metadata.tokens.dispatcher import Dispatcher, Job
from pfsfuse.servers.metadata.tokens.manager import TokenManager

MAX_WAIT_S = 2.0


class Moves:
    """Only the paths that a kernel reports, as in `getcwd`, depend on this: the tokens keep lookups right.
    So a holder that is away is skipped, and one that is slow is not waited for."""

    def __init__(self, tokens: TokenManager, dispatcher: Dispatcher) -> None:
        self._tokens, self._dispatcher = tokens, dispatcher
        self._ids = itertools.count(1)
        self._awaited: dict[tuple[int, int], trio.Event] = {}  # by client and the message's id
        dispatcher.route_task(AnnounceMove, self._announce)
        dispatcher.route(Followed, self._followed)

    async def _announce(self, job: Job, request: AnnounceMove) -> Done:
        moved = Moved(next(self._ids), request.ino, request.parent, request.name)
        holders = (self._tokens.holdings(request.ino).keys() & self._dispatcher.peers.keys()) - {job.client}
        for client in holders:
            self._awaited[client, moved.id] = trio.Event()
            self._dispatcher.push(client, moved)
        with trio.move_on_after(MAX_WAIT_S):
            for client in holders:
                await self._awaited[client, moved.id].wait()
        for client in holders:
            del self._awaited[client, moved.id]
        return Done()

    def _followed(self, job: Job, message: Followed) -> None:
        if (event := self._awaited.get((job.client, message.id))) is not None:
            event.set()
