"""Background work beside a damaged inode, and on a server that has been deposed."""

from contextlib import closing
from types import SimpleNamespace

import pytest
import trio

from pfsfuse.servers.metadata.db import file_system
from pfsfuse.servers.metadata.db.engines.sqlite import SqliteDatabase
from pfsfuse.servers.metadata.db.inode_scan import inode_pages
from pfsfuse.servers.metadata.db.store import Store
from pfsfuse.servers.metadata.fileservers.garbage_collector import GarbageCollector


@pytest.fixture
def store(tmp_path):
    with closing(SqliteDatabase(tmp_path)) as database:
        yield Store(database)


def test_a_walk_over_all_inodes_meets_a_damaged_one_with_an_error_that_its_callers_handle(store):
    store.execute("INSERT INTO inodes VALUES (7, ?)", (b"\xc1",))
    for is_orphan in False, True:
        store.set_orphan(7, is_orphan)
        with pytest.raises(OSError, match="inode 7 is damaged"):
            list(inode_pages(store))
    assert file_system.block_size_in_use(store.database) is None


async def test_a_deposed_server_deletes_nothing(store):
    calls = []

    async def call(request):
        calls.append(request)
        scope.cancel()

    def deposed():
        scope.cancel()
        raise OSError("deposed")

    store.add_garbage("a", 5)
    store.database.check_authority = deposed
    member = SimpleNamespace(name="a", up=True, deleting=trio.Lock(), call=call)
    with trio.CancelScope() as scope:
        await GarbageCollector(store, SimpleNamespace(members={"a": member}, pinned={})).run()
    assert calls == []
