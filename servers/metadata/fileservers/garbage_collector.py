"""Background work on the file servers: deleting discarded objects and applying truncations."""

import contextlib

import trio
from msgspec.structs import replace

from pfsfuse.protocol.messages.data import Delete, Truncate
from pfsfuse.servers.metadata.db.store import Store
from pfsfuse.servers.metadata.fileservers.registry import REMOVED, Member, ServerRegistry

GATHER_S = 0.2
RETRY_S = 2.0
BATCH = 512


class GarbageCollector:
    def __init__(self, store: Store, registry: ServerRegistry) -> None:
        self._store, self._registry = store, registry
        self._wanted = trio.Event()

    def wake(self) -> None:
        self._wanted.set()

    async def run(self) -> None:
        while True:
            self._wanted = trio.Event()
            for member in list(self._registry.members.values()):
                with contextlib.suppress(OSError):  # what is left is tried again
                    await self._delete_garbage(member)
            with contextlib.suppress(OSError):
                self._forget_removed_servers()
                await self._apply_cuts()
            if any(self._store.execute(f"SELECT 1 FROM {table} LIMIT 1") for table in ("garbage", "cuts")):
                with trio.move_on_after(RETRY_S):
                    await self._wanted.wait()
            else:
                await self._wanted.wait()
            await trio.sleep(GATHER_S)

    async def _delete_garbage(self, member: Member) -> None:
        store, after = self._store, 0
        query = "SELECT object FROM garbage WHERE server = ? AND object > ? ORDER BY object LIMIT ?"
        while member.up:
            async with member.deleting:
                rows = store.execute(query, (member.name, after, BATCH))
                if not rows:
                    return
                after = rows[-1][0]
                if objects := [row[0] for row in rows if row[0] not in self._registry.pinned]:
                    await self._delete(member, objects)

    async def _delete(self, member: Member, objects: list[int]) -> None:
        store = self._store
        # A power cut must not bring back a file whose data is gone.
        await trio.to_thread.run_sync(store.database.sync)
        await member.call(Delete(objects))
        with store.transaction():
            for deleted in objects:
                store.execute("DELETE FROM garbage WHERE server = ? AND object = ?", (member.name, deleted))

    def _forget_removed_servers(self) -> None:
        for (name,) in self._store.execute("SELECT name FROM servers WHERE state = ?", (REMOVED,)):
            self._store.execute("DELETE FROM garbage WHERE server = ?", (name,))

    async def _apply_cuts(self) -> None:
        after = 0
        query = "SELECT ino FROM cuts WHERE ino > ? ORDER BY ino LIMIT ?"
        while rows := self._store.execute(query, (after, BATCH)):
            for (after,) in rows:
                with contextlib.suppress(OSError):
                    await self._apply_cuts_of(after)
            await trio.lowlevel.checkpoint()

    async def _apply_cuts_of(self, ino: int) -> None:
        """Once every replica has the generation, the recipe need not list the cuts any longer."""
        store, registry = self._store, self._registry
        file = store.find(ino)
        recipe = file.recipe if file else None
        if recipe and recipe.cuts:
            store.sync_if_needed()
            replicas = [(column, name) for column, names in enumerate(recipe.columns) for name in names]
            reachable = [(column, name) for column, name in replicas if registry.is_up(name)]
            for column, name in reachable:
                await registry.member(name).call(Truncate(recipe.share(column)))
            if reachable != replicas:
                return
        with store.transaction():
            file = store.find(ino)
            if file and file.recipe and file.recipe.cuts:
                if file.recipe != recipe or file.recipe.object in registry.pinned:
                    return
                store.put(replace(file, recipe=replace(file.recipe, cuts=())))
            store.execute("DELETE FROM cuts WHERE ino = ?", (ino,))
