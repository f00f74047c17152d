"""A request's body, decoded and checked against every length, hash and checksum that the request gives."""

import re
from collections.abc import AsyncIterator, Mapping

from pfsfuse.rpc.frames import Buffer
from pfsfuse.servers.gateway.exchange import PIECE_BYTES
from pfsfuse.servers.gateway.s3.protocol.aws_chunked import ChunkDecoder
from pfsfuse.servers.gateway.s3.protocol.checksums import Hashes, checksum_header, known_algorithm
from pfsfuse.servers.gateway.s3.protocol.errors import S3Error
from pfsfuse.servers.gateway.s3.protocol.signature import ALGORITHM, UNSIGNED_PAYLOAD, Signer

_SIGNED_CHUNKS = (f"STREAMING-{ALGORITHM}-PAYLOAD", f"STREAMING-{ALGORITHM}-PAYLOAD-TRAILER")
_UNSIGNED_CHUNKS = "STREAMING-UNSIGNED-PAYLOAD-TRAILER"
_CHECKSUM_HEADER = re.compile(r"x-amz-checksum-(?!(?:algorithm|mode|type)$)(.+)")


class Body:
    """Making one checks the headers and reads nothing. Nothing read may take effect before `pieces` ends.

    `algorithm` is the checksum that the client sent, or else `default_algorithm`; it may be empty.
    """

    def __init__(
        self,
        received: AsyncIterator[bytes | bytearray],
        headers: Mapping[str, str],
        signer: Signer,
        default_algorithm: str = "",
    ) -> None:
        self._received, self._headers = received, headers
        self._decoder: ChunkDecoder | None = None
        self._sha256 = ""
        payload = headers.get("x-amz-content-sha256", UNSIGNED_PAYLOAD)
        if payload in (*_SIGNED_CHUNKS, _UNSIGNED_CHUNKS):
            self._decoder = ChunkDecoder(signer if payload in _SIGNED_CHUNKS else None)
        elif re.fullmatch("[0-9a-fA-F]{64}", payload):
            self._sha256 = payload.lower()
        elif payload != UNSIGNED_PAYLOAD:
            raise S3Error("InvalidArgument", "x-amz-content-sha256 is no SHA-256 and no known kind of body")
        self.size = self._announced_size()
        if not re.fullmatch("[A-Za-z0-9+/]{22}==", headers.get("content-md5", "A" * 22 + "==")):
            raise S3Error("InvalidDigest", "Content-MD5 must be 16 bytes in base64")
        self._sent_algorithm = sent_algorithm(headers)
        self.algorithm = self._sent_algorithm or default_algorithm
        self.hashes = Hashes(("MD5", self.algorithm, "SHA256" if self._sha256 else ""))

    async def pieces(self) -> AsyncIterator[Buffer]:
        """Pieces of 1 MiB, and a shorter last one. Raises at the end if any check fails."""
        gathered: list[memoryview] = []
        length = 0
        async for received in self._received:
            for data in self._decoder.feed(received) if self._decoder else [memoryview(received)]:
                if self.size is not None and length + len(data) > self.size:
                    raise S3Error("IncompleteBody", "the body is longer than announced")
                while data:
                    room = PIECE_BYTES - length % PIECE_BYTES
                    gathered.append(data[:room])
                    length, data = length + len(gathered[-1]), data[room:]
                    if not length % PIECE_BYTES:
                        yield await self._join(gathered)
                    elif len(gathered) > 1024:  # tiny chunks would cost more than their bytes
                        gathered[:] = [memoryview(b"".join(gathered))]
        if gathered:
            yield await self._join(gathered)
        self._verify(length)

    async def read(self, max_bytes: int) -> bytes:
        whole = b""
        if (self.size or 0) <= max_bytes:
            async for piece in self.pieces():
                if len(whole := whole + piece) > max_bytes:
                    break
            else:
                return whole
        raise S3Error("MaxMessageLengthExceeded", f"this request's body can have at most {max_bytes} bytes")

    async def _join(self, gathered: list[memoryview]) -> Buffer:
        piece = gathered[0] if len(gathered) == 1 else b"".join(gathered)
        gathered.clear()
        await self.hashes.update(piece)
        return piece

    def _announced_size(self) -> int | None:
        if self._decoder:
            text = self._headers.get("x-amz-decoded-content-length")
        else:
            text = None if "transfer-encoding" in self._headers else self._headers.get("content-length")
        if text is not None and not re.fullmatch("[0-9]{1,20}", text):
            raise S3Error("InvalidArgument", "the length of the body is not a number")
        return None if text is None else int(text)

    def _verify(self, length: int) -> None:
        hashes, trailers = self.hashes, self._decoder.finish() if self._decoder else {}
        if self.size not in (None, length):
            raise S3Error("IncompleteBody", "the body is shorter than announced")
        if self._sha256 and self._sha256 != hashes.hex("SHA256"):
            raise S3Error("XAmzContentSHA256Mismatch", "the body does not match x-amz-content-sha256")
        if self._headers.get("content-md5") not in (None, hashes.base64("MD5")):
            raise S3Error("BadDigest", "the body does not match Content-MD5")
        if list(trailers) != self._headers.get("x-amz-trailer", "").lower().split():
            raise S3Error("MalformedTrailerError", "the trailers are not those that x-amz-trailer announced")
        name = checksum_header(self.algorithm)
        if self._sent_algorithm and trailers.get(name, self._headers.get(name)) != hashes.base64(
            self.algorithm
        ):
            raise S3Error("BadDigest", f"the body does not match its {self.algorithm} checksum")


def sent_algorithm(headers: Mapping[str, str]) -> str:
    """The algorithm of the checksum in a header or an announced trailer. Empty if there is none."""
    names = {*headers, headers.get("x-amz-trailer", "").lower()}
    found = [known_algorithm(match[1]) for match in map(_CHECKSUM_HEADER.fullmatch, names) if match]
    if len(found) > 1:
        raise S3Error("InvalidRequest", "a request can have only one x-amz-checksum- header")
    return found[0] if found else ""
