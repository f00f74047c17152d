"""Sending part of a file as the body of an answer."""

import errno
from collections.abc import Mapping

from pfsfuse.rpc.frames import Buffer
from pfsfuse.servers.gateway.backends.base import File
from pfsfuse.servers.gateway.exchange import Exchange

_READ_BYTES = 1 << 20


async def send_span(
    exchange: Exchange, status: int, headers: Mapping[str, str], file: File, span: range
) -> None:
    chunk = await _read(file, span)  # Before the status goes out, so that a failure can still change it.
    async with exchange.answering(status, headers):
        while chunk:
            await exchange.write(chunk)
            if exchange.client_left:
                break
            span = span[len(chunk) :]
            chunk = await _read(file, span)


async def _read(file: File, span: range) -> Buffer:
    if not span:
        return b""
    chunk = await file.read(span.start, min(len(span), _READ_BYTES))
    if not chunk:
        raise OSError(errno.EIO, "the file shrank while it was being read")
    return chunk
