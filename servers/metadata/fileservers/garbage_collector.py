"""Background work on the file servers: deleting discarded objects and applying truncations."""

import contextlib
import math

import trio
from msgspec.structs import replace

from pfsfuse.protocol.messages.data import MAX_DESCRIBED, Delete, Truncate
from pfsfuse.servers.metadata.db.fileservers import garbage
from pfsfuse.servers.metadata.db.store import Store
from pfsfuse.servers.metadata.fileservers.registry import Member, ServerRegistry

GATHER_S = 0.2
RETRY_S = 2.0
FILES_AT_ONCE = 512


class GarbageCollector:
    """Works off the tables `garbage` and `cuts`, which transactions fill as they remove and truncate files.

    A row goes only after the file server has answered, so a restart repeats work and never skips any. It
    lets work gather for a moment, and then spends one request and one transaction on thousands of objects.
    Whoever adds rows calls `wake`, through `Store.note_chores`.
    """

    def __init__(self, store: Store, registry: ServerRegistry) -> None:
        self._store, self._registry = store, registry
        self._wanted = trio.Event()

    def wake(self) -> None:
        self._wanted.set()

    async def run(self) -> None:
        while True:
            self._wanted = trio.Event()
            async with trio.open_nursery() as nursery:
                for member in self._registry.members.values():
                    nursery.start_soon(self._delete_garbage, member)
            is_idle = False
            with contextlib.suppress(OSError):
                garbage.forget_garbage_of_removed_servers(self._store.database)
                await self._apply_cuts()
                is_idle = garbage.is_idle(self._store.database)
            with trio.move_on_after(math.inf if is_idle else RETRY_S):
                await self._wanted.wait()
            await trio.sleep(GATHER_S)

    async def _delete_garbage(self, member: Member) -> None:
        after, has_more = 0, True
        with contextlib.suppress(OSError):  # what is left is tried again
            while has_more and member.up:
                async with member.deleting:
                    listed = garbage.garbage_on(self._store.database, member.name, after, MAX_DESCRIBED)
                    if objects := [one for one in listed if one not in self._registry.pinned]:
                        await self._delete(member, objects)
                # Going on after a short batch would chase a running `rm -r` a few objects at a time.
                after, has_more = max(listed, default=0), len(listed) == MAX_DESCRIBED

    async def _delete(self, member: Member, objects: list[int]) -> None:
        store = self._store
        # A power cut must not bring back a file whose data is gone.
        await trio.to_thread.run_sync(store.database.sync)
        # A successor lists the copies that it is making as garbage, and pins them only in its own memory.
        store.database.check_authority()
        await member.call(Delete(objects))
        with store.transaction():
            garbage.remove_garbage(store.database, member.name, objects)

    async def _apply_cuts(self) -> None:
        after = 0
        while inodes := garbage.truncated_files(self._store.database, after, FILES_AT_ONCE):
            for after in inodes:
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
                await registry.member(name).call(Truncate(recipe.object_ref(column)))
            if reachable != replicas:
                return
        with store.transaction():
            file = store.find(ino)
            if file and file.recipe and file.recipe.cuts:
                if file.recipe != recipe or file.recipe.object in registry.pinned:
                    return
                store.put(replace(file, recipe=replace(file.recipe, cuts=())))
            garbage.forget_truncated_file(store.database, ino)
