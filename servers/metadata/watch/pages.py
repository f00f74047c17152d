"""Reads a page of events from the log."""

from typing import NamedTuple

import msgspec

from pfsfuse.protocol.messages.watch import Event
from pfsfuse.servers.metadata.db.watch.change_log import ChangeLog, LogRow
from pfsfuse.servers.metadata.watch.batch import Batch, decode_batch
from pfsfuse.servers.metadata.watch.cursor import Cursor, must_rescan, parse, spell
from pfsfuse.servers.metadata.watch.view import BatchView, Viewer

SCAN_BYTES = 64 << 10  # of the log for one page: other requests wait meanwhile
MAX_PAGE_PATH_BYTES = 1 << 20
TOO_OLD = "the cursor is too old: the log of changes no longer reaches back to it"
OTHER_HISTORY = (
    "the cursor is not in the log of changes, as after a restore, a power cut or a time without the log"
)


class Page(NamedTuple):
    events: list[Event]
    cursor: Cursor


class Stretch(NamedTuple):
    """Consecutive rows."""

    rows: list[tuple[LogRow, Batch]]
    directories: set[int]  # all that have a change somewhere below them


class PageReader:
    """Reads up to the position `stop`. Its watchers share the work, so it must not outlive a commit."""

    def __init__(self, log: ChangeLog, stop: int) -> None:
        self.stop, self._log = stop, log
        self._stretches: dict[int, Stretch] = {}  # by start
        self._pages: dict[tuple[Cursor, int, frozenset[int]], Page] = {}

    def page(self, cursor: Cursor, viewer: Viewer) -> Page:
        key = cursor, viewer.uid, viewer.groups
        if key not in self._pages:
            self._pages[key] = self._read(cursor, viewer)
        return self._pages[key]

    def _read(self, cursor: Cursor, viewer: Viewer) -> Page:
        log = self._log
        if cursor[:3] == (log.head, log.head_stamp, 0):
            return Page([], cursor)
        if cursor.start < log.tail:
            raise must_rescan(TOO_OLD)
        rows, directories = self._stretch(cursor.start)
        first = rows[0][0] if rows else None
        if not first or cursor[:2] != (first.start, first.stamp if cursor.skip else first.previous):
            raise must_rescan(OTHER_HISTORY)
        if cursor.start >= self.stop:
            return Page([], cursor)
        events: list[Event] = []
        try:
            if viewer.ino in directories and not _collect(events, rows, cursor.skip, viewer):
                return Page(events, parse(events[-1].cursor))
        except OSError:
            if not events:
                raise
            return Page(events, parse(events[-1].cursor))  # the next page fails
        last = rows[-1][0]
        return Page(events, Cursor(last.end, last.stamp, 0, cursor.ino))

    def _stretch(self, start: int) -> Stretch:
        if start not in self._stretches:
            stop = max(min(start + SCAN_BYTES, self.stop), start + 1)
            try:
                rows = [(row, decode_batch(row.batch)) for row in self._log.rows(start, stop)]
            except (msgspec.DecodeError, TypeError):
                raise must_rescan("the log of changes is damaged") from None
            directories = {directory.ino for _, batch in rows for directory in batch.directories}
            self._stretches[start] = Stretch(rows, directories)
        return self._stretches[start]


def _collect(events: list[Event], rows: list[tuple[LogRow, Batch]], skip: int, viewer: Viewer) -> bool:
    """Returns False if the page was full before the end."""
    room_bytes, ino = MAX_PAGE_PATH_BYTES, viewer.ino
    for row, batch in rows:
        view, stamp = BatchView(viewer, batch.directories), row.stamp
        for done, change in enumerate(batch.changes[skip:], start=skip + 1):
            if seen := view.event(change):
                kind, path, old_path = seen
                is_last = done == len(batch.changes)
                after = spell(row.end, stamp, 0, ino) if is_last else spell(row.start, stamp, done, ino)
                client = batch.clients[change.client]
                events.append(Event(after, stamp, kind, path, old_path, client, change.is_directory))
                room_bytes -= len(path) + len(old_path or b"")
                if room_bytes < 0:
                    return False
        skip = 0
    return True
