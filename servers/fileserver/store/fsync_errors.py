"""Remembering a failed fsync. The kernel reports one once, and the next would succeed without the data."""

import contextlib
import errno
import logging
import threading
from collections.abc import Iterator

from pfsfuse.errors import fail

log = logging.getLogger(__name__)
LOCKS = 64


class FsyncErrors:
    def __init__(self) -> None:
        self.failure: str | None = None
        self._locks = [threading.Lock() for _ in range(LOCKS + 1)]

    def check(self) -> None:
        if self.failure:
            raise fail(errno.EIO, self.failure)

    def turn(self, object_id: int | None) -> threading.Lock:
        return self._locks[LOCKS if object_id is None else object_id % LOCKS]

    @contextlib.contextmanager
    def guard(self, object_id: int | None) -> Iterator[None]:
        """Surrounds the flush of an object, or of the index.

        Flushes of one file take turns, so none can succeed while another's failure is still unrecorded.
        """
        with self.turn(object_id):
            self.check()
            try:
                yield
            except OSError as error:
                if error.errno in (errno.EMFILE, errno.ENFILE):  # no fsync was tried
                    raise
                self.record(error)
                self.check()

    def record(self, error: OSError) -> None:
        if not self.failure:
            self.failure = f"the file server's disk failed to store data: {error.strerror}"
            log.error("%s; it serves only reads until it is restarted", self.failure)
