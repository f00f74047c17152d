"""A directory as text or as JSON."""

import json
import re
from urllib.parse import quote_from_bytes

from pfsfuse.servers.gateway.backends.base import Directory, Entry
from pfsfuse.servers.gateway.ds3.target import is_printable

_QUALITY = re.compile(r";\s*q=([01](?:\.\d{0,3})?)")


def render_listing(directory: Directory, accept: str) -> tuple[bytes, str]:
    """Return the body and its content type."""
    entries = sorted(directory.entries, key=lambda entry: entry.name)
    if not _prefers_json(accept):
        return b"".join(map(_line, entries)), "text/plain; charset=utf-8"
    records = [
        {
            "name": entry.name.decode(errors="replace"),
            "href": _href(entry),
            "type": entry.kind,
            "size": entry.size if entry.kind == "file" else None,
        }
        for entry in entries
    ]
    return json.dumps({"entries": records}).encode() + b"\n", "application/json"


def _href(entry: Entry) -> str:
    return quote_from_bytes(entry.name) + ("/" if entry.kind == "directory" else "")


def _line(entry: Entry) -> bytes:
    if not is_printable(entry.name):
        # No name holds a slash, so no other name can pass for this line.
        return f"./{_href(entry)}\n".encode()
    return entry.name + (b"/\n" if entry.kind == "directory" else b"\n")


def _prefers_json(accept: str) -> bool:
    quality = {}
    for item in accept.lower().split(","):
        match = _QUALITY.search(item)
        quality[item.partition(";")[0].strip()] = float(match[1]) if match else 1.0
    for_json = quality.get("application/json", 0)
    for_text = quality.get("text/plain", quality.get("text/*", quality.get("*/*", 0)))
    return for_json > 0 and for_json >= for_text
