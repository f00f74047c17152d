"""Follows the feed of changes through all faults, and rebuilds the tree's names from the events alone."""

import os
import threading
import traceback
from pathlib import Path

from pfsfuse import Client, Event
from tests.faults.workloads.snapshots import CLONES

IDLE_S = 0.2


class Watcher:
    """An event that is lost, repeated or out of order leaves a wrong name, or does not fit the others."""

    def __init__(self, client: Client, path: str) -> None:
        self.events = 0
        self._watch, self._names = client.watch(path, timeout=IDLE_S), set[str]()
        self._failure, self._is_stopping = "", False
        self._thread = threading.Thread(target=self._follow, daemon=True)
        self._thread.start()

    def check(self) -> None:
        assert not self._failure, self._failure

    def stop(self) -> None:
        self._is_stopping = True

    def compare(self, top: Path, timeout_s: float) -> None:
        """Once the tree is quiet. Ends the watch."""
        found = {
            os.path.relpath(os.path.join(folder, name), top)
            for folder, folders, files in os.walk(top)
            for name in folders + files
        }
        found = {name for name in found if not _is_inside_clone(name)}
        self.stop()
        self._thread.join(timeout_s)
        self.check()
        assert not self._thread.is_alive(), "the watcher hangs"
        for event in self._watch:
            self._apply(event)
        assert self._names == found, f"the events lack {found - self._names} and add {self._names - found}"

    def _follow(self) -> None:
        try:
            while not self._is_stopping:
                for event in self._watch:
                    self._apply(event)
        except Exception:
            self._failure = traceback.format_exc()

    def _apply(self, event: Event) -> None:
        self.events += 1
        names, path, parent = self._names, event.path, os.path.dirname(event.path)
        if _is_inside_clone(path) or path in ("", "."):
            return
        subject = event.old_path or path
        assert (subject in names) == (event.event != "create"), f"{event} does not fit the earlier ones"
        assert not parent or parent in names, f"{event} is in an unknown directory"
        if event.event in ("rename", "delete"):
            gone = {name for name in names if f"{name}/".startswith(f"{subject}/")}
            names -= gone
            names.update(path + name.removeprefix(subject) for name in gone if event.old_path)
        elif event.event == "create":
            names.add(path)


def _is_inside_clone(path: str) -> bool:
    """One event announces a whole clone."""
    return path.startswith(f"{CLONES}/") and path.count("/") > 1
