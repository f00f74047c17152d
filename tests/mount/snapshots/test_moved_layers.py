"""Reading shared blocks after they have moved to other file servers."""

import os

from tests.harness import pfs

BLOCK = 64 << 10


def test_no_read_waits_for_a_server_that_a_layer_has_left(make_cluster):
    """A small file's token describes only one of its layers, so the mount has old recipes of the others."""
    cluster = make_cluster(stripe_size="64KiB", io_timeout="2s")
    mount, data = cluster.mount(), bytearray(os.urandom(12 * BLOCK))
    (mount / "file").write_bytes(data)
    for number in 1, 2, 3:
        pfs("snapshot", "create", mount, number)
        with (mount / "file").open("r+b") as file:
            start, end = 3 * number * BLOCK, 3 * (number + 1) * BLOCK
            data[start:end] = os.urandom(end - start)
            file.seek(start)
            file.write(data[start:end])
    reader = cluster.mount()
    assert (reader / "file").read_bytes() == data
    pfs("server", "drain", cluster.config_path, "fileserver-0")
    assert (reader / "file").read_bytes() == data
    assert "cannot reach fileserver-0" not in reader.log.read_text()
