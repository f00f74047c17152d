"""What the tests of single faults share."""

import os

import pfsfuse
from pfsfuse.client.admin import administer
from pfsfuse.protocol.messages.status import GetStatus, Status
from tests.harness import Cluster

BLOCK = 65_536
CREATE = os.O_RDWR | os.O_CREAT


def status_of(cluster: Cluster) -> Status:
    return administer(cluster.config, lambda channel: channel.call(GetStatus()))


def servers_of(cluster: Cluster, name: str) -> list[str]:
    with pfsfuse.connect(cluster.config_path) as client:
        return list(client.stat(f"/{name}").recipe.servers)
