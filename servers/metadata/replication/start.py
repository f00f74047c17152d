"""Starts the services that keep every replica complete, and on the cluster's present members."""

from pfsfuse.servers.metadata.fileservers.inventory import Holdings
from pfsfuse.servers.metadata.fileservers.membership import Membership
from pfsfuse.servers.metadata.replication.migration import Migration
from pfsfuse.servers.metadata.replication.rebuild import Rebuilder
from pfsfuse.servers.metadata.replication.repair_queue import RepairQueue
from pfsfuse.servers.metadata.replication.resync import ReplicaResync
from pfsfuse.servers.metadata.service.context import Context


def start_replication(context: Context) -> None:
    context.registry.health_watchers.append(context.placement.note_health)
    resync = ReplicaResync(context.registry)
    repairer = RepairQueue(context, resync)
    Rebuilder(context, repairer)
    Membership(context, Migration(context, resync))
    Holdings(context, resync)
    context.nursery.start_soon(repairer.run)
