"""Decodes the `aws-chunked` content encoding. It does no I/O.

SIZE-IN-HEX[;chunk-signature=HEX] CRLF  DATA CRLF     any number of times
0[;chunk-signature=HEX] CRLF
NAME:VALUE CRLF                                       trailers, if any; the last may be their signature
CRLF
"""

import hashlib
import re
from typing import Literal

from pfsfuse.servers.gateway.s3.protocol.errors import S3Error
from pfsfuse.servers.gateway.s3.protocol.signature import Signer

_MAX_LINE_BYTES = 1024
_MAX_TRAILER_LINES = 16
_CHUNK_HEADER = re.compile(rb"([0-9a-fA-F]{1,16})(?:;chunk-signature=([0-9a-f]{64}))?")


class ChunkDecoder:
    """Data comes out before its signature is checked, so none of it may take effect until `finish` returns.

    Without a signer, the chunks are unsigned.
    """

    def __init__(self, signer: Signer | None) -> None:
        self._signer = signer
        self._expecting: Literal["header", "data", "end of data", "trailer"] = "header"
        self._line = b""
        self._remaining = 0
        self._signature = ""
        self._sha256 = hashlib.sha256()
        self._trailer_lines: list[bytes] = []

    def feed(self, received: bytes | bytearray) -> list[memoryview]:
        pieces, at = [], 0
        while at < len(received):
            if self._expecting == "data":
                pieces.append(piece := memoryview(received)[at : at + self._remaining])
                at += len(piece)
                self._take_data(piece)
                continue
            end = received.find(b"\n", at, at + _MAX_LINE_BYTES) + 1 or len(received)
            self._line, at = self._line + received[at:end], end
            if len(self._line) > _MAX_LINE_BYTES:
                raise _malformed("a line is too long")
            if self._line.endswith(b"\n"):
                line, self._line = self._line.rstrip(b"\r\n"), b""
                self._take_line(line)
        return pieces

    def finish(self) -> dict[str, str]:
        """Returns the trailers."""
        if self._expecting != "trailer" or self._line:
            raise S3Error("IncompleteBody", "the aws-chunked body ends before its last chunk")
        pairs = (line.decode("latin-1").partition(":") for line in self._trailer_lines if line)
        trailers = {name.strip().lower(): value.strip() for name, _, value in pairs}
        signature = trailers.pop("x-amz-trailer-signature", "")
        if self._signer and trailers:
            text = "".join(f"{name}:{value}\n" for name, value in sorted(trailers.items()))
            self._signer.check_trailer(signature, hashlib.sha256(text.encode()).hexdigest())
        return trailers

    def _take_data(self, piece: memoryview) -> None:
        if self._signer:
            self._sha256.update(piece)
        self._remaining -= len(piece)
        if not self._remaining:
            self._check_signature()
            self._expecting = "end of data"

    def _take_line(self, line: bytes) -> None:
        if self._expecting == "trailer":
            self._trailer_lines.append(line)
            if len(self._trailer_lines) > _MAX_TRAILER_LINES:
                raise _malformed("too many trailers")
        elif self._expecting == "end of data":
            if line:
                raise _malformed("a chunk is longer than its header says")
            self._expecting = "header"
        elif header := _CHUNK_HEADER.fullmatch(line):
            self._remaining, self._signature = int(header[1], 16), (header[2] or b"").decode()
            self._sha256 = hashlib.sha256()
            self._expecting = "data" if self._remaining else "trailer"
            if not self._remaining:
                self._check_signature()
        else:
            raise _malformed("a chunk has no valid header")

    def _check_signature(self) -> None:
        if self._signer:
            self._signer.check_chunk(self._signature, self._sha256.hexdigest())


def _malformed(reason: str) -> S3Error:
    return S3Error("InvalidRequest", f"bad aws-chunked encoding: {reason}")
