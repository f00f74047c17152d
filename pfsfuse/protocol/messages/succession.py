"""Ending a dead client's session early: for an operator, or for the daemon that takes its mount over."""

from typing import Annotated

from msgspec import Meta

from pfsfuse.protocol.messages.base import Count, Label, Message, Request, Time
from pfsfuse.protocol.messages.metadata import Entry, Lock, MetadataReply

MAX_INODES = 1024  # in one `Hold`
MAX_OPEN_FILES = 8192  # whose tokens a successor inherits


class Evicted(Message):
    client: Count
    name: Label
    lease_left_s: float  # how long it may still trust its cache, if it is alive


class Evict(Request[Evicted]):
    client: Label  # its number, its name, or the "host:pid" with which the name starts


class CutOff(Message):
    is_leased: bool  # if not, its locks and tokens are gone, and nothing is known of its changes
    outcomes: list[Count | None]  # for each ticket, the change's subject; None if it was not made


class CutOffClient(Request[CutOff]):
    """Take no more from a dead client, keep its session for one more lease, and tell what it changed."""

    client: Count
    tickets: list[Time]  # a change's call id, or its negated number in the client's stream


class Hold(Request[MetadataReply]):
    """Hold those of these inodes that exist. The reply gives no tokens."""

    inodes: Annotated[list[Count], Meta(max_length=MAX_INODES)]


class Inherited(Message):
    is_leased: bool
    entries: list[Entry]  # one for each range of tokens


class Inherit(Request[Inherited]):
    """In one step, take dead clients' locks and tokens, and end their sessions."""

    clients: list[Count]
    open_files: Annotated[list[Count], Meta(max_length=MAX_OPEN_FILES)]  # the inodes whose tokens it wants
    locks: list[Lock]
    holder: Count  # the one of `clients` whose session must still stand for `locks` to be good
    clean: bool  # they had committed every write, so their files need no fence
