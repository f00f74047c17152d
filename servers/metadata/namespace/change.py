"""What a transaction did, and so whose tokens must go before it may commit."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal

from pfsfuse.protocol.attributes import Attributes
from pfsfuse.protocol.messages.metadata import ATTRIBUTES, NAMES, DirEntry, Take
from pfsfuse.protocol.ranges import EVERYTHING
from pfsfuse.servers.metadata.tokens.manager import Demand
from pfsfuse.servers.metadata.watch.recorder import Recorder


@dataclass(slots=True)
class Change:
    subject: int = 0
    demands: list[Demand] = field(default_factory=list)
    dir_entries: list[DirEntry] = field(default_factory=list)
    created: bool = False
    durable: bool = False  # it must be on disk before anyone acts on it
    alters_layouts: bool = False  # new files below some directory get another layout, so all loans must end
    is_limited: bool = False  # it fails if it takes a tree past its quota. A writer has drawn its room before
    replaced: Attributes | None = None  # it counts in its quotas until it is closed, but makes room already
    # Tells the log of changes, once the change is admitted. It gets the recorder and the client.
    record: Callable[[Recorder, int], None] | None = None


def event(kind: Literal["write", "attrib"], ino: int) -> Callable[[Recorder, int], None]:
    return lambda recorder, client: recorder.inode_changed(client, kind, ino)


def entry_event(entry: DirEntry) -> Callable[[Recorder, int], None]:
    return lambda recorder, client: recorder.entry_changed(client, entry)


def attributes_of(ino: int) -> Demand:
    return Demand(ino, ATTRIBUTES)


def names_of(ino: int) -> Demand:
    return Demand(ino, ATTRIBUTES | NAMES)


def writers_of(ino: int) -> Demand:
    """Writers stamp times and size themselves, so they report and stop first."""
    return Demand(ino, ATTRIBUTES, Take(False, EVERYTHING, EVERYTHING))


def commits_of(ino: int) -> Demand:
    """Every writer commits and stops, even the client that asks."""
    return writers_of(ino)._replace(own_too=True)


def content_of(ino: int) -> Demand:
    """For a new recipe: nobody keeps a block, not even the client that asks."""
    return Demand(ino, ATTRIBUTES, Take(True, EVERYTHING, EVERYTHING), own_too=True)
