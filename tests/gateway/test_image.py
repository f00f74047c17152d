"""What is particular to serving an image: its limits, and that it always matches a plain model."""

import random

import pytest

from pfsfuse.servers.ds3image import BlockDevice, FileSystem, find_problems, make_image
from tests.gateway.harness import gateway_process, gateway_thread
from tests.gateway.memory_backend import MemoryBackend


@pytest.fixture
def image(tmp_path):
    make_image(tmp_path / "disk.img")
    return tmp_path / "disk.img"


def test_limits_leave_the_image_byte_for_byte(image):
    with gateway_process("--image", image) as client:
        assert client.put("n" * 27, bytes(100_000)).status == 200
        before = image.read_bytes()
        assert client.put("new/" + "n" * 28).status == 400
        assert client.get("missing/" + "%C3%A9" * 14).status == 400
        assert client.put("new/f", bytes(122_881)).status == 400
        assert client.put("new/f", iter([bytes(122_880), b"x"])).status == 400
        assert client.put("a/b/c/f", bytes(4 * 4096)).status == 507
        assert client.put("d/" * 7 + "f").status == 507
        assert image.read_bytes() == before
        # Replacing a file needs no room for both versions.
        assert client.put("n" * 27, b"x" * 122_880).status == 200
        assert [client.put(str(n)).status for n in range(31)] == [200] * 30 + [507]
    assert list(image.parent.iterdir()) == [image]
    with gateway_process("--image", image) as client:
        assert client.get("n" * 27).body == b"x" * 122_880


def blocks_used(nodes):
    return sum(1 if node == "directory" else -(-len(node.data) // 4096) for node in nodes.values())


@pytest.mark.parametrize("seed", range(2))
def test_random_requests_match_the_model(image, seed):
    chance = random.Random(seed)
    backend = MemoryBackend()
    statuses = set()
    with gateway_process("--image", image) as client, gateway_thread(backend) as model:
        for _ in range(250):
            method = chance.choice(["PUT", "PUT", "GET", "DELETE", "DELETE"])
            path = "/".join(chance.choices("abc", k=chance.randint(1, 3)))
            body = chance.randbytes(chance.choice([0, 1, 4096, 9000, 50_000])) if method == "PUT" else None
            image_before, nodes_before = image.read_bytes(), dict(backend.nodes)
            actual, expected = client.request(method, path, body), model.request(method, path, body)
            if blocks_used(backend.nodes) > 32 or len(backend.nodes) > 32:
                backend.nodes = nodes_before
                assert actual.status == 507
            else:
                assert (actual.status, actual.body) == (expected.status, expected.body)
            assert actual.status == 200 or image.read_bytes() == image_before
            with BlockDevice(image) as device:
                assert list(find_problems(FileSystem(device))) == []
            statuses.add(actual.status)
        for names in backend.nodes:
            path = b"/".join(names).decode()
            assert client.get(path).body == model.get(path).body
    assert statuses == {200, 400, 404, 409, 507}
