"""Each module has one gateway and one mount of its cluster, and each test a new bucket."""

import uuid

import pytest

from tests.gateway.s3.harness import isolated_clients, s3_process
from tests.mount.s3.buckets import ONE_TRY, Bucket


@pytest.fixture(scope="module")
def gateway(shared_cluster):
    with isolated_clients(), s3_process(shared_cluster.config_path, "--domain=files.test") as started:
        yield started


@pytest.fixture(scope="module")
def mount(shared_cluster):
    return shared_cluster.mount()


@pytest.fixture(scope="module")
def s3(gateway):
    return gateway.client(**ONE_TRY)


@pytest.fixture
def bucket(s3, mount):
    bucket = Bucket(s3, mount / f"b-{uuid.uuid4().hex[:12]}")
    bucket.create_bucket()
    return bucket
