"""The XML that S3 requests and answers carry."""

import re
import time
from collections.abc import Sequence
from typing import TypeAlias
from xml.etree.ElementTree import Element, ParseError

from defusedxml.ElementTree import fromstring

from pfsfuse.servers.gateway.s3.protocol.errors import S3Error

# (tag, content) pairs. A content of None leaves the element out.
Fields: TypeAlias = Sequence[tuple[str, "str | int | Fields | None"]]

DECLARATION = b'<?xml version="1.0" encoding="UTF-8"?>\n'
MAX_DOCUMENT_BYTES = 4 << 20
_MAX_TAGS = 200_000  # 10,000 parts have about 80,000; a parsed element takes 100 bytes
_NAMESPACE = "http://s3.amazonaws.com/doc/2006-03-01/"
_SPECIAL = re.compile("[&<>\x00-\x1f\ufffe\uffff]")
_ENTITIES = {"&": "&amp;", "<": "&lt;", ">": "&gt;"}


def render(root: str, content: Fields | str) -> bytes:
    """A document without its `DECLARATION`."""
    namespace = "" if root == "Error" else f' xmlns="{_NAMESPACE}"'
    inner = _SPECIAL.sub(_escape, content) if isinstance(content, str) else _elements(content)
    return f"<{root}{namespace}>{inner}</{root}>".encode(errors="replace")


def parse(document: bytes, *roots: str) -> Element:
    """The root element, with namespaces taken off all tags. A DTD, and so any entity, is refused."""
    if document.count(b"<") > _MAX_TAGS:
        raise S3Error("MalformedXML", "the document has too many elements")
    try:
        tree: Element = fromstring(document, forbid_dtd=True)
    except (ParseError, ValueError, LookupError):
        raise S3Error("MalformedXML", "the body is not well-formed XML without a DTD") from None
    for element in tree.iter():
        element.tag = element.tag.rpartition("}")[2]
    if tree.tag not in roots:
        raise S3Error("MalformedXML", f"the root element must be {roots[0]}")
    return tree


def timestamp(time_ns: int) -> str:
    """In whole seconds and never in the future, so that it agrees with Last-Modified."""
    return time.strftime("%Y-%m-%dT%H:%M:%S.000Z", time.gmtime(min(time_ns // 10**9, time.time())))


def _elements(fields: Fields) -> str:
    parts = []
    for tag, content in fields:
        if isinstance(content, str):
            parts.append(f"<{tag}>{_SPECIAL.sub(_escape, content)}</{tag}>")
        elif isinstance(content, int):
            parts.append(f"<{tag}>{str(content).lower()}</{tag}>")  # also true and false
        elif content is not None:
            parts.append(f"<{tag}>{_elements(content)}</{tag}>")
    return "".join(parts)


def _escape(match: re.Match[str]) -> str:
    return _ENTITIES.get(match[0]) or f"&#x{ord(match[0]):X};"
