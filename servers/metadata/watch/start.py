"""Serves watchers."""

from pfsfuse.protocol.messages.base import Done
from pfsfuse.protocol.messages.watch import Wrote
from pfsfuse.servers.metadata.service.context import Context


def start_watching(context: Context) -> None:
    context.dispatcher.route(Wrote, lambda job, request: Done())
