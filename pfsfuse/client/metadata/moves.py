"""Lets the working directories of programs on other mounts follow a directory that is renamed."""

import contextlib

from pfsfuse.client.cache.inode import Inode
from pfsfuse.client.cache.invalidation_hooks import InvalidationHooks
from pfsfuse.client.session import Session
from pfsfuse.protocol.messages.moves import AnnounceMove, Followed, Moved


async def announce_move(session: Session, inode: Inode, parent: int, name: bytes) -> None:
    """After a rename. Costs a round trip, unless it moved a file or a directory that nobody else knows."""
    if inode.directory and not inode.is_private:
        with contextlib.suppress(OSError):  # the rename itself has succeeded
            await session.ask(AnnounceMove(inode.ino, parent, name))


async def follow_move(session: Session, hooks: InvalidationHooks, message: Moved) -> None:
    await hooks.moved(message.ino, message.parent, message.name)
    session.notify(Followed(message.id))
