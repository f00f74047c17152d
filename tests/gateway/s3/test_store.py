"""What S3's promises rest on in the cluster, and answers that take long."""

import errno
import stat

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
