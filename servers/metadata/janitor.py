"""Background work on the file servers: deleting discarded objects and applying truncations."""

import contextlib

import trio
from msgspec.structs import replace

from pfsfuse.protocol.data_messages import Delete, Truncate
from servers.metadata.fleet import Fleet, Member
from servers.metadata.store import Store

GATHER_S = 0.2
RETRY_S = 2.0
BATCH = 512


class Janitor:
    def __init__(self, store: Store, fleet: Fleet) -> None:
        self._store, self._fleet = store, fleet
        self._wanted = trio.Event()

    def wake(self) -> None:
        self._wanted.set()

    async def run(self) -> None:
        while True:
            self._wanted = trio.Event()
            with contextlib.suppress(OSError):  # what is left is tried again
                for member in list(self._fleet.members.values()):
                    await self._delete_garbage(member)
                await self._apply_cuts()
            if any(self._store.execute(f"SELECT 1 FROM {table} LIMIT 1") for table in ("garbage", "cuts")):
                with trio.move_on_after(RETRY_S):
                    await self._wanted.wait()
            else:
                await self._wanted.wait()
            await trio.sleep(GATHER_S)

    async def _delete_garbage(self, member: Member) -> None:
        store = self._store
        query = "SELECT object FROM garbage WHERE server = ? ORDER BY object LIMIT ?"
        while member.up and (objects := [row[0] for row in store.execute(query, (member.name, BATCH))]):
            # A power cut must not bring back a file whose data is gone.
            await trio.to_thread.run_sync(store.database.sync)
            await member.call(Delete(objects))
            with store.transaction():
                for deleted in objects:
                    store.execute(
                        "DELETE FROM garbage WHERE server = ? AND object = ?", (member.name, deleted)
                    )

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
        store, members = self._store, self._fleet.members
        file = store.find(ino)
        recipe = file.recipe if file else None
        if recipe and recipe.cuts:
            store.sync_if_needed()
            replicas = [(column, name) for column, names in enumerate(recipe.columns) for name in names]
            reachable = [(column, name) for column, name in replicas if name in members and members[name].up]
            for column, name in reachable:
                await members[name].call(Truncate(recipe.share(column)))
            if reachable != replicas:
                return
        with store.transaction():
            file = store.find(ino)
            if file and file.recipe and file.recipe.cuts:
                if file.recipe != recipe:
                    return
                store.put(replace(file, recipe=replace(file.recipe, cuts=())))
            store.execute("DELETE FROM cuts WHERE ino = ?", (ino,))
