"""What `pfs gateway` and `pfs s3` share: listening options, one-line errors, serving until a signal."""

import os
import pwd
import signal
import socket
import ssl
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

import click
import trio

from pfsfuse.client.metadata.permissions import User
from pfsfuse.errors import UserError, first_cause
from pfsfuse.servers.gateway.server import Handler, load_tls, serve

CONTEXT_SETTINGS = {"help_option_names": ["-h", "--help"]}
_Command = TypeVar("_Command", bound=Callable[..., None])


def listening_options(command: _Command) -> _Command:
    options = [
        click.option("--port", type=click.IntRange(0, 65535), required=True, help="0 picks a free port."),
        click.option("--host", default="127.0.0.1", show_default=True, help="Address to listen on."),
        click.option("--tls-cert", type=Path, metavar="FILE", help="PEM certificate chain; turns TLS on."),
        click.option("--tls-key", type=Path, metavar="FILE", help="PEM key, unless the certificate has it."),
    ]
    for option in reversed(options):
        command = option(command)
    return command


@contextmanager
def one_line_errors(subject: str) -> Iterator[None]:
    """Report a user's mistake as "subject: cause", without a traceback."""
    try:
        yield
    except Exception as raised:
        error = first_cause(raised)
        if isinstance(error, UserError):
            raise click.ClickException(str(error)) from error
        if not isinstance(error, OSError | ValueError):
            raise
        reason = getattr(error, "strerror", None) or error
        raise click.ClickException(f"{subject}: {reason}") from error


def tls_from_options(certificate: Path | None, key: Path | None) -> ssl.SSLContext | None:
    if key and not certificate:
        raise click.ClickException("--tls-key needs --tls-cert")
    with one_line_errors("cannot load the TLS certificate and key"):
        return load_tls(certificate, key) if certificate else None


def find_user(name: str) -> User:
    """The local account with this name or number, if this process may act as it."""
    try:
        account = pwd.getpwuid(int(name)) if name.isdecimal() else pwd.getpwnam(name)
    except (KeyError, OverflowError):
        raise ValueError(f"no such user: {name}") from None
    if os.geteuid() not in (0, account.pw_uid):
        raise ValueError(f"only root can act as {name}")
    return User(account.pw_uid, account.pw_gid, frozenset(os.getgrouplist(account.pw_name, account.pw_gid)))


async def serve_until_signal(
    app: Handler, listening: socket.socket, tls: ssl.SSLContext | None, subject: str, path: str
) -> None:
    """Print the URL, and serve until SIGINT or SIGTERM."""
    host, port = listening.getsockname()[:2]
    authority = f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
    async with trio.open_nursery() as nursery:
        nursery.start_soon(serve, app, listening, tls)
        with trio.open_signal_receiver(signal.SIGINT, signal.SIGTERM) as signals:
            click.echo(f"Serving {subject} at {'https' if tls else 'http'}://{authority}{path}")
            await anext(signals)
        nursery.cancel_scope.cancel()
