"""What S3 knows of an object beyond its bytes, kept in the file's extended attributes under `user.s3.`."""

import hashlib
import re
import stat
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, TypeVar

import msgspec

from pfsfuse.protocol.attributes import Attributes
from pfsfuse.protocol.messages.key_listing import ListedKey
from pfsfuse.servers.gateway.backends.base import Version
from pfsfuse.servers.gateway.s3.protocol.checksums import Hashes
from pfsfuse.servers.gateway.s3.protocol.errors import S3Error

PREFIX = b"user.s3."
DIGEST = PREFIX + b"digest"
PARTS = PREFIX + b"parts"
EMPTY_MD5 = "d41d8cd98f00b204e9800998ecf8427e"
STORED_HEADERS = (
    "content-type",
    "content-encoding",
    "content-language",
    "content-disposition",
    "cache-control",
    "expires",
)
_META_HEADER, _META_XATTR = "x-amz-meta-", PREFIX + b"meta."
_MAX_METADATA_BYTES = 8192
_MAX_XATTR_BYTES = 65_536
_META_NAME = re.compile(r"[-!#$%&'*+.^_`|~0-9a-z]{1,240}")
_CONTROL = re.compile("[\x00-\x08\x0a-\x1f\x7f]")
_Checksum = Annotated[str, msgspec.Meta(pattern=r"^[-A-Za-z0-9+/=]{0,64}\Z")]
_Record = TypeVar("_Record")

Xattrs = dict[bytes, bytes]


class Digest(msgspec.Struct, omit_defaults=True):
    """The ETag and checksum of one version of one file. A write, or a copy of the file, voids it.

    The file is known by the time of its birth, since a snapshot shows it under another inode number.
    """

    etag: Annotated[str, msgspec.Meta(pattern=r"^[0-9a-f]{32}(-[0-9]{1,5})?\Z")]
    algorithm: Annotated[str, msgspec.Meta(pattern=r"^[A-Z0-9]{0,16}\Z")] = ""
    checksum: _Checksum = ""
    upload: str = ""  # the id of the multipart upload that made it
    created: int = 0
    version: int = 0

    @classmethod
    def of(cls, hashes: Hashes, algorithm: str) -> "Digest":
        return cls(hashes.hex("MD5"), algorithm, hashes.base64(algorithm))

    @property
    def checksum_type(self) -> str:
        return "COMPOSITE" if "-" in self.checksum else "FULL_OBJECT"


class Parts(msgspec.Struct, array_like=True):
    """The parts that a multipart upload joined. Checksums are left out if they would not fit."""

    sizes: list[Annotated[int, msgspec.Meta(ge=0)]]
    checksums: list[_Checksum]

    def encode(self) -> bytes:
        encoded = msgspec.msgpack.encode(self)
        return encoded if len(encoded) <= _MAX_XATTR_BYTES else msgspec.msgpack.encode(Parts(self.sizes, []))


@dataclass(frozen=True)
class ObjectInfo:
    """One version of a file or a directory marker, as S3 shows it."""

    inode: Attributes
    digest: Digest
    xattrs: Xattrs

    @property
    def size(self) -> int:
        return 0 if self.inode.is_directory else self.inode.size

    @property
    def version(self) -> Version:
        return Version(self.size, self.digest.etag, self.inode.modified // 10**9)

    def parts(self) -> Parts | None:
        try:
            parts = msgspec.msgpack.decode(self.xattrs.get(PARTS, b""), type=Parts)
        except (msgspec.DecodeError, UnicodeDecodeError):
            return None
        return parts if self.digest.created and sum(parts.sizes) == self.size else None


def decode_record(value: bytes, kind: type[_Record]) -> _Record | None:
    """None unless it is valid: whoever can write a file can set its attributes to anything."""
    try:
        return msgspec.json.decode(value, type=kind) if value else None
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
        return None


def digest_of(inode: Attributes | ListedKey, stored: bytes) -> Digest:
    """The stored digest if it is of this version, or else an ETag made from the inode alone.

    That ETag ends in "-1", as a multipart upload's does, so that clients do not take it for an MD5.
    """
    if stat.S_ISDIR(inode.mode):
        return Digest(EMPTY_MD5)
    digest = decode_record(stored, Digest)
    if digest and (digest.created, digest.version) == (inode.created, inode.version):
        return digest
    return Digest(f"{_etag_from(inode.ino, inode.version, inode.modified, inode.size)}-1")


def digest_of_copy(source: ObjectInfo, span: range) -> Digest:
    """For a part that is a copy of these bytes, without reading them. Only a whole object's MD5 is known."""
    etag = source.digest.etag
    is_known = len(span) == source.size and "-" not in etag
    return Digest(etag if is_known else _etag_from(etag, span.start, span.stop))


def _etag_from(*identity: object) -> str:
    return hashlib.blake2b(" ".join(map(str, identity)).encode(), digest_size=16).hexdigest()


def xattrs_from_headers(headers: Mapping[str, str]) -> Xattrs:
    """The content type, user metadata and other headers that are stored with an object."""
    xattrs = {}
    for name, value in headers.items():
        if name == "content-encoding":  # aws-chunked is how the body travelled, not what it is
            codings = (coding for coding in value.split(",") if coding.strip().lower() != "aws-chunked")
            value = ",".join(codings).strip()
        if name in STORED_HEADERS and value:
            xattrs[PREFIX + name.encode()] = value.encode("latin-1")
        elif name.startswith(_META_HEADER):
            if not _META_NAME.fullmatch(name := name.removeprefix(_META_HEADER)) or _CONTROL.search(value):
                raise S3Error("InvalidArgument", "user metadata must be valid as a header, with a short name")
            xattrs[_META_XATTR + name.encode()] = value.encode("latin-1")
    if sum(len(name) + len(value) for name, value in xattrs.items()) > _MAX_METADATA_BYTES:
        raise S3Error(
            "MetadataTooLarge", f"an object's metadata can have at most {_MAX_METADATA_BYTES} bytes"
        )
    return xattrs


def headers_from_xattrs(xattrs: Xattrs) -> dict[str, str]:
    """The reverse. What was set through a mount and cannot be a header is left out."""
    headers, room = {}, _MAX_METADATA_BYTES
    for xattr, stored in xattrs.items():
        name, value = xattr.removeprefix(PREFIX).decode("latin-1"), stored.decode("latin-1")
        if xattr.startswith(_META_XATTR) and _META_NAME.fullmatch(name := name.partition(".")[2].lower()):
            name = _META_HEADER + name
        elif xattr != PREFIX + name.encode() or name not in STORED_HEADERS:
            continue
        if is_header_value(value) and (room := room - len(xattr) - len(stored)) >= 0:
            headers[name] = value.strip(" \t")
    return headers


def copied_metadata(xattrs: Xattrs) -> Xattrs:
    return xattrs_from_headers(headers_from_xattrs(xattrs))


def is_header_value(text: str) -> bool:
    return not _CONTROL.search(text)
