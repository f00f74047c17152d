"""Finds the newest intact automatic backup, on the file servers or in their directories on this machine."""

import contextlib
import shutil
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import BinaryIO

import msgspec

from pfsfuse.config import Config, ServerConfig
from pfsfuse.errors import UserError
from pfsfuse.protocol.backup_format import BackupReader
from pfsfuse.protocol.messages.stores import ListBackups, ReadBackup
from pfsfuse.rpc.channel import Channel
from pfsfuse.servers.directory import backup_path, backups_in, read_identity


@dataclass(frozen=True, slots=True)
class Copy:
    taken: int
    server: str
    file_system: int
    source: Channel | Path  # the server, or its directory

    def __str__(self) -> str:
        when = datetime.fromtimestamp(self.taken // 10**9, UTC)
        return f"the backup of {when:%Y-%m-%d %H:%M:%S} UTC on {self.server}"


async def fetch_newest(config: Config, channels: list[Channel], into: BinaryIO) -> BackupReader:
    """Says what it chose and what it passed over."""
    copies: list[Copy] = []
    unheard = []
    for server in config.file_servers:
        found = await _copies_on(config, server, next((c for c in channels if c.name == server.name), None))
        copies += found or []
        unheard += [server.name] if found is None else []
    if not copies:
        advice = f"start {', '.join(unheard)}, or name" if unheard else "name"
        raise UserError(f"found no automatic backup on the file servers; {advice} a FILE from `pfs backup`")
    if other := next((copy for copy in copies if copy.file_system != copies[0].file_system), None):
        raise UserError(
            f"{copies[0].server} and {other.server} hold backups of different file systems; "
            "name the FILE that you want, from `backups/` in one's directory"
        )
    if unheard:
        print(f"Could not look on {', '.join(unheard)}.")
    for copy in sorted(copies, key=lambda copy: -copy.taken):
        try:
            await _download(copy, into)
            backup = BackupReader(into, copy)
        except (UserError, OSError) as error:
            print(f"Passing over {copy}: {error}")
        else:
            print(f"Using {copy}.")
            return backup
    raise UserError("no automatic backup could be read; name a FILE from `pfs backup`")


async def _copies_on(config: Config, server: ServerConfig, channel: Channel | None) -> list[Copy] | None:
    """None if there is no way to look."""
    with contextlib.suppress(OSError, msgspec.DecodeError):
        if channel:
            times = (await channel.call(ListBackups())).taken
            return [Copy(taken, server.name, channel.peer.file_system, channel) for taken in times]
        directory, identity = server.directory, read_identity(server.directory)
        if (identity.cluster, identity.name) == (config.cluster, server.name):
            return [
                Copy(taken, server.name, identity.file_system, directory) for taken in backups_in(directory)
            ]
    return None


async def _download(copy: Copy, into: BinaryIO) -> None:
    into.seek(0)
    into.truncate()
    if isinstance(copy.source, Path):
        with backup_path(copy.source, copy.taken).open("rb") as file:
            shutil.copyfileobj(file, into)
        return
    while data := (await copy.source.call(ReadBackup(copy.taken, into.tell()))).data:
        into.write(data)
