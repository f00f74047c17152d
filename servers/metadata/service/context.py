"""The parts of a running metadata server, for the services that are built on several of them."""

from dataclasses import dataclass

import trio

from pfsfuse.config import Config
from pfsfuse.servers.metadata.db.store import Store
from pfsfuse.servers.metadata.fileservers.placement import Placement
from pfsfuse.servers.metadata.fileservers.registry import ServerRegistry
from pfsfuse.servers.metadata.namespace.files import Files
from pfsfuse.servers.metadata.quotas.room import RoomLender
from pfsfuse.servers.metadata.service.requests import Requests
from pfsfuse.servers.metadata.tokens.dispatcher import Dispatcher
from pfsfuse.servers.metadata.tokens.manager import TokenManager
from pfsfuse.servers.metadata.watch.recorder import Recorder


@dataclass(frozen=True, slots=True)
class Context:
    config: Config
    store: Store
    tokens: TokenManager
    dispatcher: Dispatcher
    registry: ServerRegistry
    placement: Placement
    files: Files
    requests: Requests
    recorder: Recorder
    room: RoomLender
    nursery: trio.Nursery
