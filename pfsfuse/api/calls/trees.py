"""The API's calls on whole trees: snapshots, clones and quotas."""

import errno
import os

from pfsfuse.api.arguments import PathName, encode_path
from pfsfuse.api.calls.base import Calls
from pfsfuse.api.results import Quota, Schedule, Snapshot
from pfsfuse.client.metadata import trees
from pfsfuse.errors import fail

MAX_TRIES = 3


class TreeCalls(Calls):
    async def create_snapshot(self, path: PathName, name: str | bytes) -> None:
        """Freeze a directory's tree, to be read at `path/.snapshots/name`. For its owner and root."""
        async with self._call(path) as walk:
            directory = await walk.find(encode_path(path))
            await trees.create_snapshot(self._core, self._user, directory, os.fsencode(name))

    async def delete_snapshot(self, path: PathName, name: str | bytes) -> None:
        """Returns at once; the space comes back in the background."""
        async with self._call(path) as walk:
            directory = await walk.find(encode_path(path))
            await trees.delete_snapshot(self._core, self._user, directory, os.fsencode(name))

    async def list_snapshots(self, path: PathName) -> list[Snapshot]:
        """A directory's snapshots, oldest first."""
        async with self._call(path) as walk:
            reply = await trees.list_snapshots(self._core, self._user, await walk.find(encode_path(path)))
            return [
                Snapshot(os.fsdecode(each.name), each.created, each.is_scheduled, each.exclusive_bytes)
                for each in reply.snapshots
            ]

    async def schedule_snapshots(self, path: PathName, every: float | None, keep: int | None = None) -> None:
        """Have the server take a snapshot `every` so many seconds, and `keep` the newest. None ends that."""
        async with self._call(path) as walk:
            directory = await walk.find(encode_path(path))
            await trees.schedule_snapshots(self._core, self._user, directory, every, keep)

    async def snapshot_schedule(self, path: PathName) -> Schedule | None:
        """What `schedule_snapshots` has set, if anything."""
        async with self._call(path) as walk:
            reply = await trees.list_snapshots(self._core, self._user, await walk.find(encode_path(path)))
            return Schedule(reply.every_s, reply.keep) if reply.every_s else None

    async def clone(self, source: PathName, path: PathName) -> None:
        """Make `path` a writable copy of a file, a tree or a snapshot, without copying data."""
        async with self._call(source, path) as walk:
            inode = await walk.find(encode_path(source))
            place = await walk.vacancy(encode_path(path), for_directory=bool(inode.directory))
            await trees.clone(self._core, self._user, inode.ino, place.parent, place.name)

    async def set_quota(
        self, path: PathName, *, max_bytes: int | None = None, max_files: int | None = None
    ) -> None:
        """Limit a directory's tree. A limit that is not given stays as it is. For root."""
        async with self._call(path) as walk:
            directory = await walk.find(encode_path(path))
            await trees.set_quota(self._core, self._user, directory, max_bytes, max_files)

    async def remove_quota(self, path: PathName) -> None:
        """Remove the directory's own quota. For root."""
        async with self._call(path) as walk:
            await trees.remove_quota(self._core, self._user, await walk.find(encode_path(path)))

    async def list_quotas(self, path: PathName) -> list[Quota]:
        """The quotas that bind a directory: its own and those above it, innermost first."""
        async with self._call(path) as walk:
            for _ in range(MAX_TRIES):
                place = await walk.locate(encode_path(path), follow=True)
                uses, paths = await trees.list_quotas(self._core, place.existing()), place.paths()
                if all(use.ino in paths for use in uses):
                    return [
                        Quota(paths[use.ino], use.max_bytes, use.max_files, use.used_bytes, use.used_files)
                        for use in uses
                    ]
            raise fail(errno.ESTALE, "the directory keeps being moved")
