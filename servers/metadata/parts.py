"""The parts of a running metadata server, for the services that are built on several of them."""

from dataclasses import dataclass

import trio

from pfsfuse.config import Config
from servers.metadata.content import Content
from servers.metadata.dispatcher import Dispatcher
from servers.metadata.fleet import Fleet
from servers.metadata.placement import Placement
from servers.metadata.requests import Requests
from servers.metadata.store import Store
from servers.metadata.tokens import TokenManager


@dataclass(frozen=True, slots=True)
class Parts:
    config: Config
    store: Store
    tokens: TokenManager
    dispatcher: Dispatcher
    fleet: Fleet
    placement: Placement
    content: Content
    requests: Requests
    nursery: trio.Nursery
