"""TLS on a connection, and for each way in which it fails, the cause and the key to change."""

import functools
import socket
import ssl

import trio

from pfsfuse.config import TlsConfig
from pfsfuse.errors import UserError

RECORD_START = b"\x16\x03"  # of a TLS client's first message; no handshake frame of ours starts so
# OpenSSL's X509_V_ERR_* codes.
NOT_YET_VALID, EXPIRED = 9, 10
UNKNOWN_AUTHORITY = (2, 7, 18, 19, 20, 21)
WRONG_NAME = (62, 64)

SERVER_LACKS_TLS = (
    "the client uses TLS and the server does not; "
    "set tls.certificate and tls.key on the server, or remove tls from the client's configuration"
)
CLIENT_LACKS_TLS = (
    "the server uses TLS and the client does not; "
    "add tls, with tls.authority, to the client's configuration, or remove tls from the server's"
)


async def wrap_client(tls: TlsConfig, sock: socket.socket, host: str) -> ssl.SSLSocket:
    """Takes over the socket, and closes it on failure."""
    context = _client_context(tls)
    return await _shake(context.wrap_socket(sock, server_hostname=host, do_handshake_on_connect=False))


async def wrap_server(tls: TlsConfig, sock: socket.socket) -> ssl.SSLSocket:
    """Takes over the socket, and closes it on failure."""
    context = server_context(tls)
    return await _shake(context.wrap_socket(sock, server_side=True, do_handshake_on_connect=False))


async def is_offered(sock: socket.socket) -> bool:
    """Whether the client starts with TLS. Its bytes stay unread."""
    while True:
        try:
            start = sock.recv(len(RECORD_START), socket.MSG_PEEK)
        except BlockingIOError:
            await trio.lowlevel.wait_readable(sock)
            continue
        if not start:
            raise ConnectionResetError("the peer closed the connection")
        if start != RECORD_START[:1]:
            return start == RECORD_START
        await trio.sleep(0.01)  # the socket stays readable, so there is nothing to wait on


def explain_to_client(error: ssl.SSLError, tls: TlsConfig, host: str) -> str | None:
    """None if it is only a broken connection."""
    if error.reason == "WRONG_VERSION_NUMBER":
        return SERVER_LACKS_TLS
    if not isinstance(error, ssl.SSLCertVerificationError):
        return None
    if error.verify_code in WRONG_NAME:
        advice = f"it is not for the name {host}; change the server's address, or its tls.certificate"
    elif error.verify_code == EXPIRED:
        advice = "it, or its authority's, has expired; renew the server's tls.certificate or tls.authority"
    elif error.verify_code == NOT_YET_VALID:
        advice = "it is not yet valid; check this machine's clock, and the server's tls.certificate"
    elif error.verify_code in UNKNOWN_AUTHORITY:
        trusted = tls.authority or "this system's authorities"
        advice = f"it is from an unknown authority; set tls.authority to its signer, in place of {trusted}"
    else:
        advice = f"{error.verify_message}; check the server's tls.certificate, and tls.authority"
    return f"TLS certificate verify failed: {advice}"


def explain_to_server(error: ssl.SSLError) -> str | None:
    """None if it is only a broken connection."""
    reason = error.reason or ""
    if "UNKNOWN_CA" in reason:
        return "the client does not know the authority of tls.certificate; set its tls.authority"
    if "CERTIFICATE_EXPIRED" in reason:
        return "the client finds that tls.certificate has expired; renew it"
    if "ALERT" in reason and "CERTIFICATE" in reason:
        return "the client rejects tls.certificate; it must be valid now, and for this server's address"
    return None


async def _shake(sock: ssl.SSLSocket) -> ssl.SSLSocket:
    try:
        while True:
            try:
                sock.do_handshake()
                return sock
            except ssl.SSLWantReadError:
                await trio.lowlevel.wait_readable(sock)
            except ssl.SSLWantWriteError:
                await trio.lowlevel.wait_writable(sock)
    except BaseException:
        sock.close()
        raise


@functools.cache
def _client_context(tls: TlsConfig) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=tls.authority)
    except OSError as error:
        raise UserError(f"cannot load tls.authority, {tls.authority}: {error}") from None
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    return context


@functools.cache
def server_context(tls: TlsConfig) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    try:
        context.load_cert_chain(tls.certificate, tls.key)
    except OSError as error:
        files = f"tls.certificate, {tls.certificate}, with tls.key, {tls.key}"
        raise UserError(f"cannot load {files}: {error}") from None
    return context
