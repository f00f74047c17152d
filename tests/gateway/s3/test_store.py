"""What S3's promises rest on in the cluster, and answers that take long."""

import contextlib
import errno
import itertools
import stat
import uuid
from functools import partial
from unittest import mock

import pytest
import trio

import pfsfuse
from pfsfuse.protocol.attributes import ROOT, Attributes
from pfsfuse.protocol.messages import metadata as wire
from pfsfuse.protocol.messages.key_listing import ListKeys
from pfsfuse.servers.gateway.backends.staging import open_client
from pfsfuse.servers.gateway.exchange import Exchange
from pfsfuse.servers.gateway.s3.operations import common
from pfsfuse.servers.gateway.s3.protocol import documents
from pfsfuse.servers.gateway.s3.protocol.errors import S3Error
from pfsfuse.servers.gateway.s3.store.bucket import Bucket
from pfsfuse.servers.gateway.s3.store.copying import copy_range, sharing_if_still
from pfsfuse.servers.gateway.s3.store.keys import list_keys
from pfsfuse.servers.gateway.s3.store.metadata import EMPTY_MD5, Digest
from pfsfuse.servers.gateway.s3.store.tree import SUPERUSER, Cluster
from pfsfuse.servers.metadata.db.engines.sqlite import SqliteDatabase
from pfsfuse.servers.metadata.db.store import Store
from pfsfuse.servers.metadata.namespace.key_listing import _walk
from tests.cluster.api_rig import fails


async def test_a_cached_write_after_the_check_of_a_condition_stops_the_link(shared_cluster):
    async with (
        open_client(shared_cluster.config, "s3") as core,
        pfsfuse.connect_async(shared_cluster.config_path) as other,
    ):
        await other.mkdir("/bucket")
        await other.create("/bucket/f")
        fd = await other.open("/bucket/f", "r+")
        with Cluster(core).as_user(SUPERUSER) as tree:
            bucket = await Bucket.find(tree, "bucket")
            place = await bucket.destination("f")
            async with tree.stage(place) as staged:
                await tree.seal(staged, Digest(EMPTY_MD5), {})
            expected = await bucket.check_condition(place, lambda current: None)
            await other.write(fd, b"not committed")
            with fails(errno.ESTALE):
                await core.names.perform(
                    wire.Link(staged.inode.ino, place.parent.ino, b"f", True, True, expected)
                )
        assert (await other.stat("/bucket/f")).size == len(b"not committed")


@contextlib.asynccontextmanager
async def one_bucket_twice(cluster):
    """A new bucket through two gateways' clients."""
    async with open_client(cluster.config, "s3") as one, open_client(cluster.config, "s3") as two:
        with Cluster(one).as_user(SUPERUSER) as first, Cluster(two).as_user(SUPERUSER) as second:
            await first.make_directory(one.root, (name := uuid.uuid4().hex).encode())
            yield await Bucket.find(first, name), await Bucket.find(second, name)


async def put(bucket, key, data=b""):
    async with bucket.tree.stage(await bucket.destination(key)) as staged:
        await bucket.tree.core.writer.write(staged, 0, data)
        await bucket.tree.seal(staged, None, {})
    await bucket.link(key, staged.inode, None)


@contextlib.contextmanager
def interrupted(bucket, step, interruption):
    """Run `interruption` just before the client's request of that number. Yields whether it has run."""
    session, has_run, steps = bucket.tree.core.session, [], itertools.count()

    async def ask(*arguments, real=session.ask):
        if next(steps) == step:
            await interruption()
            has_run.append(True)
        return await real(*arguments)

    with mock.patch.object(session, "ask", ask):
        yield has_run


@pytest.mark.parametrize("slow", ["marker", "delete"])
async def test_a_marker_outlives_the_last_key_below_it_in_any_order(shared_cluster, slow):
    async with one_bucket_twice(shared_cluster) as (marking, deleting):
        for step in itertools.count():
            await put(deleting, f"{step}/d/last")
            mark = partial(marking.put_marker, f"{step}/d/", {b"user.s3.meta.a": b"1"}, None)
            delete = partial(deleting.remove, f"{step}/d/last")
            bucket, work, other = (marking, mark, delete) if slow == "marker" else (deleting, delete, mark)
            with interrupted(bucket, step, other) as has_run:
                await work()
            if not has_run:
                break
            assert list(await list_keys(marking, f"{step}/", "", "", 9)) == [f"{step}/d/"]
            info = await marking.tree.describe(await marking.readable(f"{step}/d/"))
            assert info.xattrs[b"user.s3.meta.a"] == b"1"
        assert step >= 3


async def test_a_conditional_delete_never_removes_a_later_write(shared_cluster):
    async with one_bucket_twice(shared_cluster) as (deleting, writing):
        core = writing.tree.core

        def is_empty(current):
            if current.size:
                raise S3Error("PreconditionFailed", "it has data")

        for step in itertools.count():
            await put(writing, key := str(step))
            handle = core.open(await writing.readable(key), writable=True)
            write = partial(core.writer.write, handle, 0, b"not committed")
            with interrupted(deleting, step, write) as has_run, contextlib.suppress(S3Error):
                await deleting.remove(key, is_empty)
            core.close(handle)
            assert bool(await writing.lookup(key)) == bool(has_run)
            if not has_run:
                break
        assert step >= 2


async def test_a_copy_has_the_version_that_was_checked(shared_cluster):
    old = bytes(1 << 17)
    async with one_bucket_twice(shared_cluster) as (copying, writing):
        await put(writing, "source", old)
        source, core = await writing.readable("source"), copying.tree.core
        handle, tries = writing.tree.core.open(source, writable=True), []

        async def copy(may_share):
            async with copying.open("source") as (_, held), copying.tree.stage(place) as staged:
                tries.append(may_share)
                await writing.tree.core.writer.write(handle, 0, b"%d" % len(tries))
                await copy_range(core, held, range(len(old)), staged, None, may_share=may_share)
                return bytes((await core.reader.read(staged, 0, len(old))).data)

        place = await copying.destination("copy")
        assert (await sharing_if_still(copy), tries) == (b"1" + old[1:], [True, False])
        writing.tree.core.close(handle)


async def test_a_page_of_a_snapshot_passes_a_bounded_number_of_later_names(shared_cluster):
    async with (
        one_bucket_twice(shared_cluster) as (bucket, _),
        pfsfuse.connect_async(shared_cluster.config_path) as other,
    ):
        for key in "a/f", "z":
            await put(bucket, key)
        await other.create_snapshot(f"/{bucket.name}", "s")
        for n in range(70):
            await other.create(f"/{bucket.name}/a-{n:02}")
        page = await bucket.tree.key_page(await bucket.lookup(".snapshots/s/"), b"", b"\0", 9, recursive=True)
        assert (page.keys, page.resume) == ([], b"a-09")
        assert list(await list_keys(bucket, ".snapshots/", "", "", 2)) == [
            ".snapshots/s/a/f",
            ".snapshots/s/z",
        ]


def test_a_page_takes_the_same_work_anywhere_in_a_bucket_of_any_size(tmp_path):
    database = SqliteDatabase(tmp_path)
    store, steps, ticks = Store(database), [], []
    database._connection.set_progress_handler(lambda: ticks.append(None), 100)
    for first, end in (0, 2000), (2000, 20_000):
        with store.transaction():
            for n in range(first, end):
                store.add(file := Attributes(store.new_id(), stat.S_IFREG, 0, 0, 1, 0, 0, 0, 0))
                store.put_entry(wire.DirEntry(ROOT, b"%06d" % n, file.ino, n + 1))
        for start in 0, end - 1000:
            ticks.clear()
            request = ListKeys(ROOT, b"", b"%06d" % start, 500, True, b"user.a", 0, [])
            found, resume = _walk(store, store.get(ROOT), request)
            assert (len(found), resume) == (500, b"%06d" % (start + 500))
            steps.append(len(ticks))
    database.close()
    assert 0 < max(steps) <= 1.1 * min(steps)


@pytest.mark.parametrize("root", ["Result", "Error"])
async def test_slow_work_keeps_its_client_waiting_with_spaces(autojump_clock, root):
    answer = bytearray()

    class Socket:
        async def send_all(self, data):
            answer.extend(data)

    async def work():
        await trio.sleep(3.5 * common.KEEP_ALIVE_S)
        if root == "Error":
            raise S3Error("PreconditionFailed", "too late")
        return [("Code", "Done")]

    class Request:
        method = "POST"

    Request.exchange = await Exchange.receive(Socket(), b"POST /b/k HTTP/1.0\r\n\r\n")
    await common.answer_when_done(Request, "Result", work)
    head, _, body = bytes(answer).partition(b"\r\n\r\n")
    assert head.startswith(b"HTTP/1.1 200") and body.startswith(documents.DECLARATION + b"  <")
    code = documents.parse(body, root).findtext("Code")
    assert code == ("PreconditionFailed" if root == "Error" else "Done")
