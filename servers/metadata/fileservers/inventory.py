"""Lists the files that one server holds, with the versions that the server itself reports."""

from pfsfuse.protocol.attributes import Attributes
from pfsfuse.protocol.messages import membership as wire
from pfsfuse.protocol.ranges import EVERYTHING, Range
from pfsfuse.protocol.recipe import Recipe
from pfsfuse.servers.metadata.db.fileservers import repairs
from pfsfuse.servers.metadata.db.inode_scan import PAGE, entries_after, for_each
from pfsfuse.servers.metadata.namespace.extents import extents_within
from pfsfuse.servers.metadata.replication.resync import ReplicaResync, windows
from pfsfuse.servers.metadata.service.context import Context
from pfsfuse.servers.metadata.tokens.dispatcher import Job

FILES_AT_ONCE = 8


class Inventory:
    """Answers `pfs status --server NAME`, a page of directory entries at a time. It takes no token."""

    def __init__(self, context: Context, resync: ReplicaResync) -> None:
        self._store, self._registry, self._resync = context.store, context.registry, resync
        context.dispatcher.route_task(wire.ListHoldings, self._list, needs_session=False)

    async def _list(self, job: Job, request: wire.ListHoldings) -> wire.Holdings:
        server, names = self._registry.member(request.server).name, []
        rows = entries_after(self._store, request.after)

        async def add(row: tuple[int, bytes, int]) -> None:
            inode = self._store.find(row[2])
            if inode and inode.is_directory:
                names.append(wire.HeldName(*row, None))
            elif inode and inode.recipe and (held := await self._held(server, inode, inode.recipe)):
                names.append(wire.HeldName(*row, held))

        await for_each(rows, add, FILES_AT_ONCE)
        return wire.Holdings(names, rows[-1][:2] if len(rows) == PAGE else None)

    async def _held(self, server: str, file: Attributes, recipe: Recipe) -> wire.HeldFile | None:
        store, columns = self._store, []
        spans = extents_within(store, file, EVERYTHING)
        store.sync_if_needed()
        with self._registry.pin(recipe):
            for column, names in enumerate(recipe.columns):
                if server in names and (wanted := list(windows(recipe, column, spans))):
                    columns.append(await self._column(server, recipe, column, wanted))
        if not columns:
            return None
        is_noted = bool(repairs.of_file(store.database, file.ino))
        return wire.HeldFile(file.ino, file.size, file.version, is_noted, columns)

    async def _column(self, server: str, recipe: Recipe, column: int, wanted: list[Range]) -> wire.HeldColumn:
        ref, blocks, newest = recipe.object_ref(column), 0, []
        try:
            for window in wanted:
                found = (await self._resync.describe(server, ref, window)).blocks
                blocks += sum(info.length > 0 for info in found)
                newest += [max(info.version for info in found)] if found else []
        except OSError:
            return wire.HeldColumn(column, ref.object, None, None)
        return wire.HeldColumn(column, ref.object, blocks, max(newest, default=None))
