"""Makes a request wait until some clients have acted on a notice."""

import itertools
from collections.abc import Callable, Collection
from dataclasses import dataclass

import trio

from pfsfuse.protocol.messages.open_files import Notice, Noticed
from pfsfuse.servers.metadata.tokens.dispatcher import Blocked, Dispatcher, Job


@dataclass(slots=True)
class _Round:
    job: Job
    notice: Notice
    unanswered: set[int]  # clients
    timer: trio.CancelScope


class Notices:
    """The notices that are under way. A job sends one round of them at most, and `job.notes` records that.

    The job runs again when every client has answered or lost its session, or when its patience is over.
    """

    def __init__(self, dispatcher: Dispatcher) -> None:
        self._dispatcher = dispatcher
        self._ids = itertools.count(1)
        self._rounds: dict[int, _Round] = {}
        dispatcher.route(Noticed, lambda job, answer: self._answered(answer.id, job.client))

    def wait_for(
        self, job: Job, clients: Collection[int], notice: Callable[[int], Notice], patience_s: float
    ) -> None:
        """Raises `Blocked` the first time, and returns when the job runs again. `notice` is given an id."""
        if not clients or isinstance(job.notes, _Round):
            return
        message = notice(next(self._ids))
        timer = trio.CancelScope()
        job.notes = self._rounds[message.id] = _Round(job, message, set(clients), timer)
        for client in clients:
            self._dispatcher.push(client, message)
        trio.lowlevel.spawn_system_task(self._give_up_after, patience_s, job.notes)
        raise Blocked

    def restart_client(self, client: int) -> None:
        """It has reconnected or gone, and will not answer. Its rounds start again with whoever is left."""
        for waiting in [waiting for waiting in self._rounds.values() if client in waiting.unanswered]:
            waiting.job.notes = None
            self._end(waiting)

    def _answered(self, notice: int, client: int) -> None:
        if waiting := self._rounds.get(notice):
            waiting.unanswered.discard(client)
            if not waiting.unanswered:
                self._end(waiting)

    async def _give_up_after(self, patience_s: float, waiting: _Round) -> None:
        with waiting.timer:
            await trio.sleep(patience_s)
        if waiting.notice.id in self._rounds:
            self._end(waiting)
            self._dispatcher.pump()

    def _end(self, waiting: _Round) -> None:
        del self._rounds[waiting.notice.id]
        waiting.timer.cancel()
        self._dispatcher.retry(waiting.job)
