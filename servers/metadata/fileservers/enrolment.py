"""Decides whether the store that answers under a file server's name may be used."""

import errno
import logging

from pfsfuse.errors import fail
from pfsfuse.protocol.messages.stores import Enrol
from pfsfuse.rpc.channel import Channel
from pfsfuse.rpc.handshake import Refused, ServerIdentity
from pfsfuse.servers.metadata.db import file_system
from pfsfuse.servers.metadata.db.fileservers import servers
from pfsfuse.servers.metadata.db.store import Store

log = logging.getLogger(__name__)


class Enrolment:
    """Remembers one store for each name. Clients are told its id, and talk to no other.

    | The store that answers                   | Outcome                                            |
    | is the remembered one                    | accepted                                           |
    | is the first under this name             | enrolled                                           |
    | is another, such as a wiped disk         | enrolled, and counts as empty until it is rebuilt  |
    | is one that has since been replaced      | refused, unless it was started with --replace      |
    | belongs to another file system           | refused                                            |

    A store has noted on its disk that it must be rebuilt before any client hears of its id.
    """

    def __init__(self, store: Store) -> None:
        self._store = store
        self._file_system = file_system.id_of(store.database)
        self._stores: dict[str, int] = {}
        self._logged: dict[str, ServerIdentity] = {}

    def store_of(self, name: str) -> int:
        if name not in self._stores:
            self._stores[name] = servers.store_of(self._store.database, name)
        return self._stores[name]

    async def admit(self, channel: Channel) -> None:
        """The greeting of each new connection. Raises OSError if the store must not be used."""
        name, peer, known = channel.name, channel.peer, self.store_of(channel.name)
        if (peer.file_system, peer.store) == (self._file_system, known):
            return
        if cause := self._objection(name, peer):
            if self._logged.get(name) != peer:
                self._logged[name] = peer
                log.error("refusing %s: %s", name, cause)
            raise Refused(cause)
        self._store.sync_if_needed()
        await channel.submit_greeting(Enrol(self._file_system, rebuild=bool(known))).wait()
        if self.store_of(name) != known:
            raise fail(errno.EAGAIN, "another store was enrolled meanwhile")
        with self._store.transaction():
            servers.save_store(self._store.database, name, peer.store)
        self._store.must_sync = True
        self._stores[name] = peer.store
        if known:
            log.info("%s has a new store, which counts as empty until it is rebuilt", name)

    def _objection(self, name: str, peer: ServerIdentity) -> str | None:
        if peer.file_system not in (0, self._file_system):
            return (
                "it holds the data of another file system. If this cluster's metadata was lost, stop the "
                "metadata server and run `pfs restore CONFIG`; otherwise empty the file server's directory"
            )
        if servers.was_replaced(self._store.database, name, peer.store) and not peer.replacing:
            return (
                "its disk was replaced, and this is the old one, which lacks later writes. "
                "Put the new one back, or start it with --replace to use this one"
            )
        return None
