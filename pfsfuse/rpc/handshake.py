"""Opening a connection: optional TLS, then each side proves that it knows the cluster's secret."""

import errno
import functools
import hmac
import secrets
import socket
import ssl
from typing import Annotated, TypeVar

import trio
from msgspec import Meta

from pfsfuse.config import Address, Config, TlsConfig
from pfsfuse.errors import UserError
from pfsfuse.protocol.messages.base import Count, Failure, Label, Message
from pfsfuse.rpc.connection import Connection
from pfsfuse.rpc.frames import MAX_FRAME_BYTES, FrameReader, MessageSet, ProtocolError

PROTOCOL_VERSION = 1
HANDSHAKE_S = 5.0
MAX_HANDSHAKE_BYTES = 1024
Digest = Annotated[bytes, Meta(min_length=32, max_length=32)]
MessageT = TypeVar("MessageT", bound=Message)


class Hello(Message):
    version: Count
    cluster: Label
    server: Label
    nonce: Digest


class Challenge(Message):
    nonce: Digest


class Proof(Message):
    digest: Digest


HANDSHAKE = MessageSet([Hello, Challenge, Proof, Failure])


class Refused(ConnectionError):
    """The two sides do not belong together; trying again will not help."""


async def dial(config: Config, name: str, address: Address, message_set: MessageSet) -> Connection:
    """Connect to the named server. Raises OSError, `Refused` among them."""
    with trio.move_on_after(HANDSHAKE_S):
        stream = await trio.open_tcp_stream(address.host, address.port)
        sock = _prepare(socket.socket(fileno=stream.socket.detach()))
        try:
            if config.tls:
                context = _client_context(config.tls)
                sock = context.wrap_socket(sock, server_hostname=address.host, do_handshake_on_connect=False)
                await _shake_tls(sock)
            connection = Connection(sock, FrameReader(HANDSHAKE, MAX_HANDSHAKE_BYTES))
            await _prove_as_client(connection, config, name)
        except BaseException as error:
            sock.close()
            if isinstance(error, ProtocolError | ssl.SSLCertVerificationError):
                raise Refused(f"not a server of this cluster: {error}") from None
            raise
        return _admit(connection, message_set)
    raise TimeoutError(errno.ETIMEDOUT, "no answer")


async def answer(config: Config, name: str, sock: socket.socket, message_set: MessageSet) -> Connection:
    """The server's side of `dial`. Closes the socket and raises OSError or ProtocolError on failure."""
    try:
        with trio.move_on_after(HANDSHAKE_S):
            _prepare(sock)
            if config.tls:
                context = server_context(config.tls)
                sock = context.wrap_socket(sock, server_side=True, do_handshake_on_connect=False)
                await _shake_tls(sock)
            connection = Connection(sock, FrameReader(HANDSHAKE, MAX_HANDSHAKE_BYTES))
            await _prove_as_server(connection, config, name)
            return _admit(connection, message_set)
        raise TimeoutError(errno.ETIMEDOUT, "no handshake in time")
    except BaseException:
        sock.close()
        raise


async def _prove_as_client(connection: Connection, config: Config, name: str) -> None:
    hello = Hello(PROTOCOL_VERSION, config.cluster, name, secrets.token_bytes(32))
    connection.send(0, hello)
    challenge = await _expect(connection, Challenge)
    connection.send(0, Proof(_digest(config, b"client", hello, challenge)))
    proof = await _expect(connection, Proof)
    if not hmac.compare_digest(proof.digest, _digest(config, b"server", hello, challenge)):
        raise Refused("the server does not know the cluster's secret")


async def _prove_as_server(connection: Connection, config: Config, name: str) -> None:
    def refuse(reason: str) -> Refused:
        connection.send(0, Failure(errno.EACCES, reason))
        return Refused(reason)

    hello = await _expect(connection, Hello)
    if hello.version != PROTOCOL_VERSION:
        raise refuse(f"the server speaks protocol {PROTOCOL_VERSION}, the client {hello.version}")
    if (hello.cluster, hello.server) != (config.cluster, name):
        raise refuse("another server, or a server of another cluster, listens at this address")
    challenge = Challenge(secrets.token_bytes(32))
    connection.send(0, challenge)
    proof = await _expect(connection, Proof)
    if not hmac.compare_digest(proof.digest, _digest(config, b"client", hello, challenge)):
        raise refuse("the secret is not this cluster's")
    connection.send(0, Proof(_digest(config, b"server", hello, challenge)))


def _digest(config: Config, role: bytes, hello: Hello, challenge: Challenge) -> bytes:
    names = f"{hello.cluster}\n{hello.server}".encode()
    return hmac.digest(config.secret, role + hello.nonce + challenge.nonce + names, "sha256")


async def _expect(connection: Connection, kind: type[MessageT]) -> MessageT:
    message = (await connection.receive()).message
    if isinstance(message, Failure):
        raise Refused(f"{message.detail!r:.200}".strip("'\""))
    if not isinstance(message, kind):
        raise ProtocolError(f"expected {kind.__name__}, got {type(message).__name__}")
    return message


def _admit(connection: Connection, message_set: MessageSet) -> Connection:
    connection.reader.message_set, connection.reader.max_bytes = message_set, MAX_FRAME_BYTES
    return connection


def _prepare(sock: socket.socket) -> socket.socket:
    sock.setblocking(False)
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    # A peer that vanished is noticed after a minute, even on an idle connection.
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for option, value in (socket.TCP_KEEPIDLE, 30), (socket.TCP_KEEPINTVL, 10), (socket.TCP_KEEPCNT, 3):
        sock.setsockopt(socket.IPPROTO_TCP, option, value)
    return sock


async def _shake_tls(sock: ssl.SSLSocket) -> None:
    while True:
        try:
            return sock.do_handshake()
        except ssl.SSLWantReadError:
            await trio.lowlevel.wait_readable(sock)
        except ssl.SSLWantWriteError:
            await trio.lowlevel.wait_writable(sock)


@functools.cache
def _client_context(tls: TlsConfig) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=tls.authority)
    except OSError as error:
        raise Refused(f"cannot load the TLS authority {tls.authority}: {error}") from None
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    return context


@functools.cache
def server_context(tls: TlsConfig) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    try:
        context.load_cert_chain(tls.certificate, tls.key)
    except OSError as error:
        raise UserError(f"cannot load the TLS certificate {tls.certificate} and its key: {error}") from None
    return context
