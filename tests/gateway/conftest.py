"""`client` runs a test against every back end. To add one, add its entry to `GATEWAYS`."""

import uuid
from contextlib import contextmanager

import pytest

from pfsfuse.servers.ds3image import BlockDevice, FileSystem, find_problems, make_image
from tests.gateway.harness import gateway_process, gateway_thread
from tests.gateway.memory_backend import MemoryBackend
from tests.harness import Cluster


@contextmanager
def over_image(directory):
    image = directory / "disk.img"
    make_image(image, 1024, 1024)
    with gateway_process("--image", image) as root:
        yield root
    with BlockDevice(image) as device:
        assert list(find_problems(FileSystem(device))) == []


@contextmanager
def over_cluster(directory):
    with Cluster(directory) as cluster, gateway_process(cluster.config_path) as root:
        yield root


GATEWAYS = {"cluster": over_cluster, "image": over_image, "memory": lambda _: gateway_thread(MemoryBackend())}


@pytest.fixture(scope="module", params=GATEWAYS)
def root(request, tmp_path_factory):
    with GATEWAYS[request.param](tmp_path_factory.mktemp(request.param)) as client:
        yield client


@pytest.fixture
def client(root):
    """A client below an empty directory of its own."""
    client = root.below(uuid.uuid4().hex[:16])
    assert client.put("first").status == client.delete("first").status == 200
    return client
