"""A link gives up on servers that are there but of no use. The servers are stand-ins on loopback."""

import contextlib
import errno

import pytest
import trio

from pfsfuse.protocol.messages.base import Done, Ping
from pfsfuse.protocol.messages.data import Describe
from pfsfuse.rpc.channel import Channel
from pfsfuse.rpc.listener import Listener
from pfsfuse.rpc.message_sets import DATA
from tests.cluster.fileserver_rig import Server

TIMEOUT_S = 1.0


@contextlib.asynccontextmanager
async def link_to(directory, on_request):
    """The server answers pings, and hands any other request's connection to `on_request`."""
    config = Server(directory).config
    server = config.file_servers[0]

    async def attend(connection):
        def handle(frame):
            if isinstance(frame.message, Ping):
                connection.send(frame.call, Done())
            else:
                on_request(connection, frame.call)

        await connection.run(handle)

    channel = Channel(config, [(server.name, server.address)], DATA, TIMEOUT_S)
    async with trio.open_nursery() as nursery:
        nursery.start_soon(Listener(config, server, DATA).serve, attend)
        nursery.start_soon(channel.run)
        with trio.fail_after(60):
            yield channel
        nursery.cancel_scope.cancel()


async def test_a_request_that_breaks_every_connection_fails(tmp_path):
    async with link_to(tmp_path, lambda connection, call: connection.close()) as channel:
        with pytest.raises(OSError) as failure:
            await channel.call(Describe())
        assert failure.value.errno == errno.EIO
        assert await channel.call(Ping()) == Done()


async def test_only_a_patient_link_waits_for_a_server_that_answers_nothing_but_pings(tmp_path):
    async with link_to(tmp_path, lambda connection, call: None) as channel:
        call = channel.submit(Describe())
        await trio.sleep(2 * TIMEOUT_S)
        assert not call.done
        channel.is_patient = False
        with pytest.raises(OSError) as failure:
            await call.wait()
        assert failure.value.errno == errno.EIO
