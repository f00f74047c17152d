"""The feed of changes."""

from pfsfuse.protocol.messages.base import Count, Done, Request


class Wrote(Request[Done]):
    """A program has closed or synced a file whose writes were committed earlier, so no commit says so."""

    ino: Count
