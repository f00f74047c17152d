"""Starts the services that keep every replica complete, and on the cluster's present members."""

from pfsfuse.servers.metadata.fileservers.inventory import Inventory
from pfsfuse.servers.metadata.fileservers.membership import Membership
from pfsfuse.servers.metadata.replication.damage import DamageList
from pfsfuse.servers.metadata.replication.migration import Migration
from pfsfuse.servers.metadata.replication.rebalance import Rebalancer
from pfsfuse.servers.metadata.replication.rebuild import Rebuilder
from pfsfuse.servers.metadata.replication.repair_queue import RepairQueue
from pfsfuse.servers.metadata.replication.replica_count import ReplicaCount
from pfsfuse.servers.metadata.replication.resync import ReplicaResync
from pfsfuse.servers.metadata.service.context import Context


def start_replication(context: Context) -> None:
    context.registry.health_watchers.append(context.placement.note_health)
    resync = ReplicaResync(context.registry)
    repair_queue, damage_list = RepairQueue(context, resync), DamageList(context, resync)
    migration = Migration(context, resync)
    Rebuilder(context, repair_queue, damage_list)
    Membership(context, migration)
    Rebalancer(context, migration)
    ReplicaCount(context, migration)
    Inventory(context, resync)
    context.nursery.start_soon(repair_queue.run)
    context.nursery.start_soon(damage_list.run)
