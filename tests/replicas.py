"""Looking at what each replica really holds, past the clients."""

import os
from collections.abc import Awaitable, Callable
from typing import TypeVar

import trio

from pfsfuse.client.admin import administer
from pfsfuse.client.core import open_core
from pfsfuse.protocol.attributes import Attributes
from pfsfuse.protocol.messages.data import ListObjects, Read, ReadMode
from pfsfuse.protocol.messages.metadata import Lookup
from pfsfuse.protocol.messages.status import GetStatus, Status
from pfsfuse.rpc.channel import Channel
from pfsfuse.rpc.message_sets import DATA
from tests.harness import Cluster, wait_until

PATIENCE_S = 60
T = TypeVar("T")


def status(cluster: Cluster) -> Status:
    return administer(cluster.config, lambda channel: channel.call(GetStatus()))


def traffic(cluster: Cluster, figure: str) -> dict[str, int]:
    """A field of each live server's health report."""
    servers = status(cluster).file_servers
    return {server.name: getattr(server.health, figure) for server in servers if server.up and server.health}


def wait_until_level(cluster: Cluster) -> None:
    def is_level() -> bool:
        now = status(cluster)
        is_whole = all(
            server.up and server.health and not server.health.rebuilding for server in now.file_servers
        )
        return is_whole and not (now.in_grace or now.under_replicated_files or now.garbage_objects)

    wait_until(is_level, "the replicas to converge", PATIENCE_S)


def attributes(cluster: Cluster, path: str) -> Attributes:
    async def look() -> Attributes:
        async with open_core(cluster.config, "test") as core:
            found = core.root.attributes
            for name in os.fsencode(path).strip(b"/").split(b"/"):
                found = (await core.session.ask(Lookup(found.ino, name))).entries[0].attributes
            return found

    return trio.run(look)


def ask_server(cluster: Cluster, name: str, work: Callable[[Channel], Awaitable[T]]) -> T:
    async def run() -> T:
        address = next(server.address for server in cluster.config.file_servers if server.name == name)
        channel = Channel(cluster.config, [(name, address)], DATA, PATIENCE_S)
        async with trio.open_nursery() as nursery:
            nursery.start_soon(channel.run)
            result = await work(channel)
            channel.close()
        return result

    return trio.run(run)


def objects_on(cluster: Cluster, name: str) -> set[int]:
    return set(ask_server(cluster, name, lambda channel: channel.call(ListObjects(0))).objects)


def copies(cluster: Cluster, path: str, servers: list[str] | None = None) -> list[bytes]:
    """The file as the first replica of every column has it, then as the second has it, and so on.

    With `servers`, only those are asked, and they must be in every column.
    """
    file = attributes(cluster, path)
    recipe = file.recipe
    assert recipe
    images = [bytearray(file.size) for _ in servers or range(recipe.replicas)]

    async def read_into(image: bytearray, column: int, channel: Channel) -> None:
        for first in range(0, -(-recipe.column_size(column, file.size) // recipe.block_size), 16):
            call = channel.submit(Read(recipe.object_ref(column), first, 16, ReadMode.DATA))
            reply, bulk = await call.wait(), memoryview(call.bulk[0])
            for info in reply.blocks:
                start = recipe.file_block(column, info.block) * recipe.block_size
                image[start : start + info.length], bulk = bulk[: info.length], bulk[info.length :]

    for column, names in enumerate(recipe.columns):
        for image, name in zip(images, servers or names, strict=True):
            ask_server(
                cluster, name, lambda channel, image=image, column=column: read_into(image, column, channel)
            )
    return [bytes(image) for image in images]


def assert_copies(cluster: Cluster, files: dict[str, bytes], replicas: int = 3) -> None:
    for path, expected in files.items():
        assert [copy == expected for copy in copies(cluster, path)] == [True] * replicas, path


def put(pfs, path: str, data: bytes, offset: int = 0, **layout: int) -> None:
    """Through the Python API. With `offset` 0 and no such file, creates it."""
    try:
        pfs.stat(path)
    except FileNotFoundError:
        pfs.create(path, **layout)
    fd = pfs.open(path, "r+")
    pfs.write(fd, data, offset)
    pfs.close(fd)


def set_replicas(pfs, path: str, count: int) -> None:
    def is_done() -> bool:
        try:
            pfs.setxattr(path, "user.pfs.replicas", b"%d" % count)
        except BlockingIOError:
            return False
        return True

    wait_until(is_done, f"{count} replicas of {path}", PATIENCE_S)


def get(pfs, path: str) -> bytes:
    fd = pfs.open(path)
    try:
        return pfs.read(fd).data
    finally:
        pfs.close(fd)
