"""What a long piece of work has to tell its operator, held until the command asks for it."""

import trio

from pfsfuse.protocol.messages.maintenance import Finding, Progress, Verdict

FULL_BYTES = 1 << 20
MAX_WAIT_S = 0.2


class ProgressQueue:
    def __init__(self) -> None:
        self.done_bytes = self.total_bytes = self.inodes = 0
        self.asked_at = trio.current_time()
        self._findings: list[Finding] = []
        self._data = bytearray()
        self._held_bytes = 0
        self._finished = False
        self._error: OSError | None = None
        self._due, self._taken = trio.Event(), trio.Event()

    async def report(self, text: str, verdict: Verdict = Verdict.PROBLEM) -> None:
        self._findings.append(Finding(verdict, text))
        await self._added(len(text))

    async def send(self, data: bytes) -> None:
        for start in range(0, len(data), FULL_BYTES):
            part = data[start : start + FULL_BYTES]
            self._data += part
            self.done_bytes += len(part)
            await self._added(len(part))

    def finish(self, error: OSError | None) -> None:
        self._finished, self._error = True, error
        self._due.set()

    async def take(self) -> Progress:
        self.asked_at = trio.current_time()
        with trio.move_on_after(MAX_WAIT_S):
            await self._due.wait()
        if self._error and not self._findings:
            raise self._error
        figures = self.done_bytes, self.total_bytes, self.inodes
        progress = Progress(self._findings, bytes(self._data), *figures, self._finished and not self._error)
        self._findings, self._data, self._held_bytes = [], bytearray(), 0
        self._taken.set()
        self._due, self._taken = trio.Event(), trio.Event()
        return progress

    async def _added(self, count: int) -> None:
        self._held_bytes += count
        await trio.lowlevel.checkpoint()
        while self._held_bytes >= FULL_BYTES:
            self._due.set()
            await self._taken.wait()
