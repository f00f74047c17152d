"""A page of a bucket's keys, with those that share a prefix up to a delimiter rolled into one."""

import contextlib
import errno
import stat
from dataclasses import dataclass

from pfsfuse.protocol.messages.key_listing import MAX_KEY_BYTES, ListedKey
from pfsfuse.servers.gateway.s3.protocol.errors import S3Error
from pfsfuse.servers.gateway.s3.store.bucket import Bucket
from pfsfuse.servers.gateway.s3.store.metadata import digest_of
from pfsfuse.servers.gateway.s3.store.tree import ignoring

_KEYS_AFTER_A_JUMP = 32  # the next common prefix may be as large as the last, and only its first key counts


@dataclass(frozen=True, slots=True)
class ListedObject:
    etag: str
    size: int
    modified_ns: int
    uid: int


# By key, in order. None stands for a common prefix.
Listing = dict[str, ListedObject | None]


async def list_keys(bucket: Bucket, prefix: str, delimiter: str, after: str, count: int) -> Listing:
    """The first `count` keys and common prefixes that come after `after`."""
    base = prefix[: prefix.rfind("/") + 1]
    found: Listing = {}
    try:
        directory = await bucket.lookup(base) if base else bucket.root
    except S3Error as error:
        if error.status != 400:
            raise
        return found  # the prefix cannot be a path, so no key has it
    start = first_key_after(after, prefix, delimiter) if after else b"\0"
    start = max(start, prefix.encode())[: MAX_KEY_BYTES + 1]
    path, name_prefix = base.encode(), prefix.removeprefix(base).encode()
    limit = count
    while directory and start.startswith(prefix.encode()) and len(found) < count:
        page = await bucket.tree.key_page(
            directory, name_prefix, start.removeprefix(path), limit, recursive=delimiter != "/"
        )
        for listed in page.keys:
            if len(found) < count and start <= (raw := path + listed.key) and (key := _as_key(raw)):
                if shared := common_prefix(key, prefix, delimiter):
                    found[shared], start = None, _successor(shared)
                elif described := await _describe(bucket, key, listed):
                    found[key] = described
        if page.resume is None:
            break
        limit = (
            _KEYS_AFTER_A_JUMP if start > path + page.resume else max(count - len(found), _KEYS_AFTER_A_JUMP)
        )
        start = max(start, path + page.resume)
    return found


def common_prefix(key: str, prefix: str, delimiter: str) -> str:
    """What `key` is rolled up into. Empty if it is listed itself."""
    at = key.find(delimiter, len(prefix)) if delimiter and key.startswith(prefix) else -1
    return key[: at + len(delimiter)] if at >= 0 else ""


def first_key_after(marker: str, prefix: str, delimiter: str) -> bytes:
    """A marker within a common prefix stands for all of it."""
    shared = common_prefix(marker, prefix, delimiter)
    return _successor(shared) if shared else marker.encode() + b"\0"


def _successor(prefix: str) -> bytes:
    """The least key above all that start with `prefix`. No byte of UTF-8 is 0xff."""
    encoded = prefix.encode()
    return encoded[:-1] + bytes([encoded[-1] + 1])


def _as_key(path: bytes) -> str:
    """Empty for a path that no request could name."""
    with contextlib.suppress(UnicodeDecodeError):
        return path.decode() if len(path) <= MAX_KEY_BYTES else ""
    return ""


async def _describe(bucket: Bucket, key: str, listed: ListedKey) -> ListedObject | None:
    """None for a special file, and for a symbolic link unless it leads to a file that a GET would send."""
    if stat.S_ISREG(listed.mode) or stat.S_ISDIR(listed.mode):
        size = listed.size if stat.S_ISREG(listed.mode) else 0
        return ListedObject(digest_of(listed, listed.xattr).etag, size, listed.modified, listed.uid)
    if stat.S_ISLNK(listed.mode):
        with contextlib.suppress(S3Error), ignoring(errno.EACCES, errno.ELOOP, errno.ENAMETOOLONG):
            info = await bucket.tree.describe(await bucket.readable(key))
            return ListedObject(info.digest.etag, info.size, info.inode.modified, info.inode.uid)
    return None
