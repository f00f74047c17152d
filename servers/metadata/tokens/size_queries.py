"""Asks the writers of files for the sizes and times that they have not committed yet."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass, field

from msgspec.structs import replace

from pfsfuse.protocol.attributes import Attributes, stamped
from pfsfuse.protocol.messages.metadata import Answer, Query, Stamp
from pfsfuse.servers.metadata.tokens.dispatcher import Blocked, Dispatcher, Job
from pfsfuse.servers.metadata.tokens.manager import TokenManager

Question = tuple[int, int, int, int]  # client, inode, and the object and generation it was about


@dataclass(slots=True)
class _Notes:
    answers: dict[Question, Stamp | None] = field(default_factory=dict)
    unanswered: int = 0


class SizeQueries:
    """A writer grows its file and stamps it without telling anyone, so a `stat` elsewhere has to ask.

    Asking takes no token away. The answers serve the one request that waited for them.
    """

    def __init__(self, tokens: TokenManager, dispatcher: Dispatcher) -> None:
        self._tokens, self._dispatcher = tokens, dispatcher
        self._ids = itertools.count(1)
        self._open: dict[int, tuple[int, Job, list[Question]]] = {}
        dispatcher.route(Answer, self._answered)

    def current(self, job: Job, inodes: Iterable[Attributes], *, flush: bool = False) -> list[Attributes]:
        """The inodes as their writers know them. Raises `Blocked` until all have answered."""
        merged: list[Attributes] = []
        to_ask: dict[int, list[Question]] = {}
        for inode in inodes:
            if recipe := inode.recipe:
                for writer in self._tokens.other_writers(inode.ino, job.client):
                    job.notes = job.notes or _Notes()
                    question = writer, inode.ino, recipe.object, recipe.generation
                    if question not in job.notes.answers:
                        to_ask.setdefault(writer, []).append(question)
                    elif stamp := job.notes.answers[question]:
                        blocks = inode.blocks + stamp.new_blocks
                        inode = replace(inode, size=max(inode.size, stamp.size), blocks=blocks)
                        inode = stamped(inode, stamp.modified)
            merged.append(inode)
        for writer, questions in to_ask.items():
            query = Query(next(self._ids), [question[1] for question in questions], flush)
            self._open[query.id] = writer, job, questions
            job.notes.unanswered += 1
            self._dispatcher.push(writer, query)
        if to_ask:
            raise Blocked
        return merged

    def unanswered(self) -> set[tuple[int, int]]:
        """As (client, query)."""
        return {(writer, query) for query, (writer, _, _) in self._open.items()}

    def drop_client(self, client: int) -> None:
        """It will not answer what it was asked so far."""
        for query in [query for query, (writer, _, _) in self._open.items() if writer == client]:
            self._count_answer(self._open.pop(query)[1])

    def _answered(self, message: Job, answer: Answer) -> None:
        if answer.id in self._open and self._open[answer.id][0] == message.client:
            _, job, questions = self._open.pop(answer.id)
            stamps = {stamp.ino: stamp for stamp in answer.stamps}
            job.notes.answers.update({question: stamps.get(question[1]) for question in questions})
            self._count_answer(job)

    def _count_answer(self, job: Job) -> None:
        job.notes.unanswered -= 1
        if not job.notes.unanswered:
            self._dispatcher.retry(job)
