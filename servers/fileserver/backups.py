"""Keeps the metadata server's automatic backups, each a file in `backups/` that `pfs restore` can read."""

import errno
import os
import threading
from pathlib import Path

import trio

from pfsfuse.errors import fail
from pfsfuse.protocol.messages import stores as wire
from pfsfuse.servers.directory import BACKUPS, backup_path, backups_in
from pfsfuse.servers.fileserver.handlers import Handlers
from pfsfuse.system.files import sync_directory

DRAFT_SUFFIX = ".partial"
LEFT_FREE_BYTES = 16 << 20  # a backup must not take the room that the store needs to go on deleting


class BackupFolder:
    """A backup appears under its name only when it is whole and on disk. Files are used in threads."""

    def __init__(self, directory: Path, handlers: Handlers) -> None:
        self._directory, self._folder = directory, directory / BACKUPS
        self._writing = threading.Lock()
        run = trio.to_thread.run_sync
        handlers.route(wire.WriteBackup, lambda request: run(self._write, request))
        handlers.route(wire.ListBackups, lambda request: run(self._list))
        handlers.route(wire.ReadBackup, lambda request: run(self._read, request))
        handlers.route(wire.DeleteBackups, lambda request: run(self._delete, request))

    def _write(self, request: wire.WriteBackup) -> None:
        final = backup_path(self._directory, request.taken)
        draft = final.with_suffix(DRAFT_SUFFIX)
        with self._writing:
            if final.exists():  # the last part came twice
                return
            if not request.offset:
                self._folder.mkdir(mode=0o700, exist_ok=True)
                for abandoned in self._folder.glob(f"*{DRAFT_SUFFIX}"):
                    abandoned.unlink()
                draft.touch(0o600)
            if not draft.exists() or draft.stat().st_size < request.offset:
                raise fail(errno.EINVAL, "an earlier part of the backup is missing")
            try:
                self._write_part(draft, request)
            except OSError:
                draft.unlink()
                raise
            if request.last:
                draft.rename(final)
                sync_directory(self._folder)
                sync_directory(self._directory)

    def _write_part(self, draft: Path, request: wire.WriteBackup) -> None:
        space = os.statvfs(self._folder)
        if space.f_bavail * space.f_frsize < len(request.data) + LEFT_FREE_BYTES:
            raise fail(errno.ENOSPC)
        with draft.open("r+b") as file:
            file.seek(request.offset)
            file.write(request.data)
            file.flush()
            os.fdatasync(file.fileno())  # each part, since a restart in between must not leave a hole

    def _list(self) -> wire.Backups:
        return wire.Backups(backups_in(self._directory))

    def _read(self, request: wire.ReadBackup) -> wire.BackupPart:
        with backup_path(self._directory, request.taken).open("rb") as file:
            file.seek(request.offset)
            return wire.BackupPart(file.read(wire.BACKUP_PART_BYTES))

    def _delete(self, request: wire.DeleteBackups) -> None:
        for taken in request.taken:
            backup_path(self._directory, taken).unlink(missing_ok=True)
