"""fsck and a commit that was sent beside its data."""

from pfsfuse.protocol.messages.data import Delete
from tests.harness import pfs
from tests.replicas import ask_server, objects_on


def test_a_block_that_is_lost_after_close_is_found_while_the_writer_holds_its_token(make_cluster):
    cluster = make_cluster(servers=1)
    mount = cluster.mount()
    (mount / "file").write_text("data")
    objects = list(objects_on(cluster, "fileserver-0"))
    ask_server(cluster, "fileserver-0", lambda channel: channel.call(Delete(objects)))
    assert "/file: block 0 is missing" in pfs("fsck", cluster.config_path, check=False).stdout
    (mount / "file").unlink()
