"""A cache outside the client that its tokens cover too: for a mount, the kernel's."""

from pfsfuse.client.cache.inode import Inode
from pfsfuse.protocol.ranges import Range


class InvalidationHooks:
    """What the client tells a cache that is built on it. This base class caches nothing.

    A revocation is answered only when its hook has returned, so no hook may wait for anything that waits
    for a token.
    """

    async def drop_tokens(self, revoked: list[tuple[Inode, int]]) -> None:
        """Stop trusting what these tokens, ATTRIBUTES or NAMES, covered of each inode."""

    async def drop_bytes(self, inode: Inode, span: Range) -> None:
        """Forget this part of a file."""

    async def moved(self, ino: int, parent: int, name: bytes) -> None:
        """Another client has given a directory this name. Makes only lookups, for a second at most."""

    def drop_all_names_and_attributes(self) -> None:
        """Attributes are gone when it returns. Names follow within a second."""

    async def wait_until_names_dropped(self) -> None:
        """After `drop_all_names_and_attributes`. Await it before giving up the tokens."""

    def drop_all_bytes(self) -> None:
        """Starts to forget the content of every file."""

    def forget(self, inodes: list[Inode]) -> None:
        """Starts to give back the references to these."""

    def shrink(self, count: int) -> None:
        """Starts to give back the references to about this many inodes."""
