"""Listing a tree in the byte order of its paths, as S3 does."""

from typing import Annotated

from msgspec import Meta

from pfsfuse.protocol.messages.base import Count, Message, Record, Request, Time, Word

MAX_KEY_BYTES = 1024
MAX_PAGE_KEYS = 1024
MAX_LISTED_XATTR_BYTES = 2048
_Key = Annotated[bytes, Meta(max_length=4096)]


class ListedKey(Record):
    key: bytes  # the path from the listed directory; a directory's ends in "/", and its own is empty
    ino: Count
    mode: Word
    uid: Word
    size: Count
    version: Count
    modified: Time
    created: Time
    xattr: bytes  # empty if there is none, it is over `MAX_LISTED_XATTR_BYTES`, or the user may not read it


class KeyPage(Message):
    keys: list[ListedKey]  # may be empty although more follow
    resume: bytes | None  # the next request's `start`; None at the end


class ListKeys(Request[KeyPage]):
    """A page of the keys below a directory. It grants no tokens, so nothing of it may be cached.

    Without `recursive`, every subdirectory is one key. A directory that is entered, as `ino` always is, is
    a key itself only if it is empty or has `xattr`. One that the user may not list is left out.
    """

    ino: Count
    prefix: _Key  # of the names in `ino`; it holds no slash
    start: _Key  # the least key wanted
    limit: Annotated[int, Meta(ge=1, le=MAX_PAGE_KEYS)]
    recursive: bool
    xattr: _Key  # the extended attribute to send with each key
    uid: Word
    groups: list[Word]
