"""Reading whole tables of a live database as they were at one moment, without holding up requests."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from typing import Self

import trio

from pfsfuse.servers.metadata.db.database import Row, Snapshot
from pfsfuse.servers.metadata.db.store import Store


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

    def batches(self, sql: str) -> Batches:
        return Batches(self._snapshot.batches(sql))


@contextmanager
def scanning(store: Store) -> Iterator[Scan]:
    horizon = unused_id(store)
    with closing(store.database.snapshot()) as snapshot:
        yield Scan(horizon, snapshot)


def unused_id(store: Store) -> int:
    store.reserve_ids()
    return store.new_id()
