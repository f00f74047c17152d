"""Opening a connection: optional TLS, then each side proves that it knows the cluster's secret."""

import errno
import hmac
import secrets
import socket
import ssl
from collections.abc import Callable
from typing import Annotated, TypeVar

import trio
from msgspec import Meta, field

from pfsfuse.config import Address, Config
from pfsfuse.errors import UserError
from pfsfuse.protocol.messages.base import Count, Failure, Label, Message, Record
from pfsfuse.rpc import tls
from pfsfuse.rpc.connection import Connection
from pfsfuse.rpc.frames import MAX_FRAME_BYTES, FrameReader, MessageSet, ProtocolError

PROTOCOL_VERSION = 2
HANDSHAKE_S = 5.0
MAX_HANDSHAKE_BYTES = 1024
Digest = Annotated[bytes, Meta(min_length=32, max_length=32)]
MessageT = TypeVar("MessageT", bound=Message)


class ServerIdentity(Record):
    """Whose data a server holds. A name and an address do not tell: the disk behind them can change."""

    file_system: Count = 0  # drawn when the metadata is created; 0 for a store that has yet to join one
    store: Count = 0  # drawn when a file server's directory is formatted; 0 for a metadata server
    replacing: bool = False  # the file server was started with --replace


class Hello(Message):
    """Every protocol version starts with these fields, so that any two can say which is the older."""

    version: Count
    cluster: Label
    server: Label
    nonce: Digest


class Challenge(Message):
    nonce: Digest


class Proof(Message):
    digest: Digest
    identity: ServerIdentity = field(default_factory=ServerIdentity)  # the server's


HANDSHAKE = MessageSet([Hello, Challenge, Proof, Failure])


class Refused(ConnectionError):
    """The two sides do not belong together; trying again will not help."""


async def dial(
    config: Config,
    name: str,
    address: Address,
    message_set: MessageSet,
    check: Callable[[ServerIdentity], None] = lambda identity: None,
) -> Connection:
    """Connect to the named server. Raises OSError, `Refused` among them, as `check` may too."""
    with trio.move_on_after(HANDSHAKE_S):
        stream = await trio.open_tcp_stream(address.host, address.port)
        sock = _prepare(socket.socket(fileno=stream.socket.detach()))
        try:
            if config.tls:
                sock = await tls.wrap_client(config.tls, sock, address.host)
            connection = Connection(sock, FrameReader(HANDSHAKE, MAX_HANDSHAKE_BYTES))
            check(await _prove_as_client(connection, config, name))
        except BaseException as error:
            sock.close()
            if cause := _lasting_cause(error, config, address):
                raise Refused(cause) from None
            raise
        return _admit(connection, message_set)
    raise TimeoutError(errno.ETIMEDOUT, "no answer")


async def answer(
    config: Config, name: str, identity: ServerIdentity, sock: socket.socket, message_set: MessageSet
) -> Connection:
    """The server's side of `dial`. Closes the socket and raises OSError or ProtocolError on failure."""
    try:
        with trio.move_on_after(HANDSHAKE_S):
            _prepare(sock)
            if await tls.is_offered(sock) != bool(config.tls):
                sock.recv(1 << 16)  # closing with unread input would reset, and drop the explanation
                plain = Connection(sock, FrameReader(HANDSHAKE, MAX_HANDSHAKE_BYTES))
                raise _refuse(plain, tls.CLIENT_LACKS_TLS if config.tls else tls.SERVER_LACKS_TLS)
            if config.tls:
                sock = await tls.wrap_server(config.tls, sock)
            connection = Connection(sock, FrameReader(HANDSHAKE, MAX_HANDSHAKE_BYTES))
            await _prove_as_server(connection, config, name, identity)
            return _admit(connection, message_set)
        raise TimeoutError(errno.ETIMEDOUT, "no handshake in time")
    except BaseException as error:
        sock.close()
        if isinstance(error, ssl.SSLError) and (cause := tls.explain_to_server(error)):
            raise Refused(cause) from None
        raise


def _lasting_cause(error: BaseException, config: Config, address: Address) -> str | None:
    if isinstance(error, ProtocolError):
        return f"not a server of this cluster: {error}"
    if isinstance(error, ssl.SSLError) and config.tls:
        return tls.explain_to_client(error, config.tls, address.host)
    if isinstance(error, Refused) and str(error) == _version_mismatch(1, PROTOCOL_VERSION).partition(";")[0]:
        return _version_mismatch(1, PROTOCOL_VERSION)  # release 0.1 gives the numbers and no advice
    return str(error) if isinstance(error, UserError) else None


def _version_mismatch(server: int, client: int) -> str:
    older = "server" if server < client else "client"
    return f"the server speaks protocol {server}, the client {client}; upgrade pfsfuse on the {older}"


def _refuse(connection: Connection, reason: str) -> Refused:
    connection.send(0, Failure(errno.EACCES, reason))
    return Refused(reason)


async def _prove_as_client(connection: Connection, config: Config, name: str) -> ServerIdentity:
    hello = Hello(PROTOCOL_VERSION, config.cluster, name, secrets.token_bytes(32))
    connection.send(0, hello)
    challenge = await _expect(connection, Challenge)
    connection.send(0, Proof(_digest(config, b"client", hello, challenge)))
    proof = await _expect(connection, Proof)
    if not hmac.compare_digest(proof.digest, _digest(config, b"server", hello, challenge)):
        raise Refused("the server does not know the cluster's secret")
    return proof.identity


async def _prove_as_server(
    connection: Connection, config: Config, name: str, identity: ServerIdentity
) -> None:
    hello = await _expect(connection, Hello)
    if hello.version != PROTOCOL_VERSION:
        raise _refuse(connection, _version_mismatch(PROTOCOL_VERSION, hello.version))
    if (hello.cluster, hello.server) != (config.cluster, name):
        raise _refuse(connection, "another server, or a server of another cluster, listens at this address")
    challenge = Challenge(secrets.token_bytes(32))
    connection.send(0, challenge)
    proof = await _expect(connection, Proof)
    if not hmac.compare_digest(proof.digest, _digest(config, b"client", hello, challenge)):
        raise _refuse(connection, "the secret is not this cluster's")
    connection.send(0, Proof(_digest(config, b"server", hello, challenge), identity))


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
