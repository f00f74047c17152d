"""Reading whole tables of a live database as they were at one moment, without holding up requests."""

from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import asynccontextmanager, closing
from dataclasses import dataclass
from typing import Self

import trio

from pfsfuse.servers.metadata.db.database import Row, Snapshot
from pfsfuse.servers.metadata.db.store import Store

Barrier = Callable[[], Awaitable[None]]


@dataclass(frozen=True, slots=True)
class Batches:
    _source: Iterator[list[Row]]

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> list[Row]:
        if rows := await trio.to_thread.run_sync(next, self._source, None):
            return rows
        raise StopAsyncIteration


@dataclass(frozen=True, slots=True)
class Scan:
    horizon: int  # an id below this one that no row names will never be named
    _snapshot: Snapshot

    def rows_of(self, table: str, columns: str = "*") -> Batches:
        return Batches(self._snapshot.batches(f"SELECT {columns} FROM {table}"))


@asynccontextmanager
async def scanning(store: Store, recall_all: Barrier) -> AsyncIterator[Scan]:
    """Clients make ids from ranges that they were lent, and answer changes before the server has them.

    So the order matters. Every loan below the horizon was made before `recall_all`, which ends the loans
    and commits what came of them, and only then does the snapshot begin.
    """
    horizon = unused_id(store)
    await recall_all()
    with closing(store.database.snapshot()) as snapshot:
        yield Scan(horizon, snapshot)


def unused_id(store: Store) -> int:
    store.reserve_ids()
    return store.new_id()
