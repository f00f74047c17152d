"""The POSIX rules for names and attributes, as plain functions that client and server both call.

A rule reads a `Tree` and writes an `Effect`, or raises the OSError that the call is to fail with. It
changes nothing itself, so the same request, time and ids give the same effect on both sides.
Permissions are checked before: by the kernel for a mount, and by the client for the Python API.
"""

from collections.abc import Callable
from typing import Any

from pfsfuse.protocol.messages import metadata as wire
from pfsfuse.protocol.messages.base import Message
from pfsfuse.protocol.rules import attributes, names
from pfsfuse.protocol.rules.effect import Effect

RULES: dict[type[Message], Callable[[Effect, Any], None]] = {
    wire.Create: names.create,
    wire.Link: names.link,
    wire.Remove: names.remove,
    wire.Rename: names.rename,
    wire.SetAttributes: attributes.set_attributes,
    wire.SetXattr: attributes.set_xattr,
}
