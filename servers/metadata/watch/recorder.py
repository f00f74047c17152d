"""Records each change in the transaction that makes it."""

from typing import Literal

from pfsfuse.config import Config
from pfsfuse.protocol.messages.base import Message
from pfsfuse.protocol.messages.metadata import DirEntry
from pfsfuse.protocol.rules.effect import Effect
from pfsfuse.servers.metadata.db.store import Store


class Recorder:
    """Every method is called inside a transaction, after the store has the change. Client 0 is the server."""

    def __init__(self, config: Config, store: Store) -> None:
        self._store = store

    def rule_applied(self, client: int, request: Message, effect: Effect) -> None:
        """A create, link, remove, rename, or change of attributes. The effect may be empty."""

    def inode_changed(self, client: int, event: Literal["write", "attrib"], ino: int) -> None:
        """A close after writes, a publish, or a change of size or layout."""

    def entry_changed(self, client: int, entry: DirEntry) -> None:
        """A clone or a repair has pointed a name at a file or a whole tree, or at 0 to remove it."""
