"""Starts the services that keep every replica complete, and on the cluster's present members."""

from servers.metadata.holdings import Holdings
from servers.metadata.leveller import Leveller
from servers.metadata.membership import Membership
from servers.metadata.mover import Mover
from servers.metadata.parts import Parts
from servers.metadata.rebuilder import Rebuilder
from servers.metadata.repairer import Repairer


def start_replication(parts: Parts) -> None:
    leveller = Leveller(parts.fleet)
    repairer = Repairer(parts, leveller)
    Rebuilder(parts, repairer)
    Membership(parts, Mover(parts, leveller))
    Holdings(parts, leveller)
    parts.nursery.start_soon(repairer.run)
