"""Starts the services that keep every replica complete, and on the cluster's present members."""

from pfsfuse.servers.metadata.fileservers.inventory import Holdings
from pfsfuse.servers.metadata.fileservers.membership import Membership
from pfsfuse.servers.metadata.replication.migration import Mover
from pfsfuse.servers.metadata.replication.rebuild import Rebuilder
from pfsfuse.servers.metadata.replication.repair_queue import Repairer
from pfsfuse.servers.metadata.replication.resync import Leveller
from pfsfuse.servers.metadata.service.context import Parts


def start_replication(parts: Parts) -> None:
    leveller = Leveller(parts.fleet)
    repairer = Repairer(parts, leveller)
    Rebuilder(parts, repairer)
    Membership(parts, Mover(parts, leveller))
    Holdings(parts, leveller)
    parts.nursery.start_soon(repairer.run)
