"""Conditional requests and byte ranges (RFC 9110, sections 13 and 14)."""

import calendar
import re
import time
from email.utils import formatdate, parsedate
from typing import Literal

from starlette.datastructures import Headers

from pfsfuse.servers.gateway.backends.base import Version
from pfsfuse.servers.gateway.errors import HttpError

_TAG = re.compile(r'(?:W/)?"[^"]*"')
_RANGE = re.compile(r"bytes=([0-9]{0,30})-([0-9]{0,30})", re.IGNORECASE)


def http_date(modified_s: float) -> str:
    """A time of modification for Last-Modified, which must not lie in the future."""
    return formatdate(min(modified_s, time.time()), usegmt=True)


def validators(version: Version) -> dict[str, str]:
    headers = {"etag": _etag(version)}
    if version.modified_s is not None:
        headers["last-modified"] = http_date(version.modified_s)
    return headers


def check_conditions(headers: Headers, current: Version | Literal["directory"] | None, method: str) -> None:
    """Raise 412, or 304 to a reader, unless the request's conditions hold for what the name holds now."""
    version = current if isinstance(current, Version) else None
    is_read = method in ("GET", "HEAD")

    def matches(header: str, *, weakly: bool) -> bool:
        value = ",".join(headers.getlist(header))
        if value == "*":
            return current is not None
        tags = [tag.removeprefix("W/") if weakly else tag for tag in _TAG.findall(value)]
        return version is not None and _etag(version) in tags

    if "if-match" in headers:
        if not matches("if-match", weakly=False):
            raise HttpError(412, "If-Match does not hold")
    elif _is_newer(version, headers.get("if-unmodified-since")):
        raise HttpError(412, "If-Unmodified-Since does not hold")

    if "if-none-match" in headers:
        is_known = matches("if-none-match", weakly=True)
    else:
        is_known = is_read and _is_newer(version, headers.get("if-modified-since")) is False
    if is_known and is_read:
        raise HttpError(304, "not modified", validators(version) if version else None)
    if is_known:
        raise HttpError(412, "If-None-Match does not hold")


def requested_range(headers: Headers, version: Version) -> range | None:
    """The one range to send, or None for the whole file, which also answers several or malformed ranges."""
    match = _RANGE.fullmatch(headers.get("range", ""))
    # A date in If-Range never matches: two versions can share a second.
    if not match or headers.get("if-range", _etag(version)) != _etag(version):
        return None
    first, last = match.groups()
    if not (first or last) or (first and last and int(last) < int(first)):
        return None
    if first:
        span = range(int(first), min(int(last) + 1, version.size) if last else version.size)
    else:
        span = range(max(version.size - int(last), 0), version.size)
    if not span:
        raise HttpError(416, "the range is outside the file", {"content-range": f"bytes */{version.size}"})
    return span


def _etag(version: Version) -> str:
    return f'"{version.tag}"'


def _is_newer(version: Version | None, date: str | None) -> bool | None:
    """None if either time is unknown."""
    if version is None or version.modified_s is None or (fields := parsedate(date)) is None:
        return None
    try:
        return int(version.modified_s) > calendar.timegm(fields)
    except (ValueError, OverflowError):
        return None
