"""Notices that this machine went down under the server, which may have undone its last commits."""

import contextlib
from pathlib import Path

from pfsfuse.servers.metadata.db.counters import counter, set_counter
from pfsfuse.servers.metadata.db.store import Store

BOOT_ID = Path("/proc/sys/kernel/random/boot_id")


def note_start(store: Store) -> int:
    """Returns the id below which clients were there before the latest power cut; 0 if there was none."""
    boot = int(BOOT_ID.read_text().replace("-", "")[:15], 16)
    if (last_boot := counter(store.database, "boot")) != boot:
        with store.transaction():
            if last_boot:
                set_counter(store.database, "power_cut", store.new_id())
            set_counter(store.database, "boot", boot)
        store.must_sync = True
    return counter(store.database, "power_cut")


def note_stop(store: Store) -> None:
    with contextlib.suppress(OSError):  # the next start then errs on the safe side
        store.database.sync()
        set_counter(store.database, "boot", 0)
