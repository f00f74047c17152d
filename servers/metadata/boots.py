"""Notices that this machine went down under the server, which may have undone its last commits."""

import contextlib
from pathlib import Path

from servers.metadata.store import Store

BOOT_ID = Path("/proc/sys/kernel/random/boot_id")


def note_start(store: Store) -> int:
    """Returns the id below which clients were there before the latest power cut; 0 if there was none."""
    boot = int(BOOT_ID.read_text().replace("-", "")[:15], 16)
    counters: dict[str, int] = dict(store.execute("SELECT name, value FROM counters"))
    if counters.get("boot") != boot:
        with store.transaction():
            if "boot" in counters:
                counters["power_cut"] = store.new_id()
                _set(store, "power_cut", counters["power_cut"])
            _set(store, "boot", boot)
        store.must_sync = True
    return counters.get("power_cut", 0)


def note_stop(store: Store) -> None:
    with contextlib.suppress(OSError):  # the next start then errs on the safe side
        store.database.sync()
        store.execute("DELETE FROM counters WHERE name = 'boot'")


def _set(store: Store, name: str, value: int) -> None:
    query = "INSERT INTO counters VALUES (?, ?) ON CONFLICT (name) DO UPDATE SET value = excluded.value"
    store.execute(query, (name, value))
