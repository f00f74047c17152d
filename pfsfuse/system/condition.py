"""Waiting for a state to change."""

import trio


class Condition:
    """Wakes whoever waits now. Costs nothing when nobody does. Waiters check their condition again."""

    __slots__ = ("_event",)

    def __init__(self) -> None:
        self._event: trio.Event | None = None

    async def wait(self) -> None:
        if self._event is None:
            self._event = trio.Event()
        await self._event.wait()

    def fire(self) -> None:
        if self._event is not None:
            self._event.set()
            self._event = None
