"""The gateway's command line; `pfs gateway` runs this."""

import os
import pwd
import signal
import socket
import ssl
from collections.abc import AsyncIterator, Iterator
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager, contextmanager
from pathlib import Path

import click
import trio

from pfsfuse.client.metadata.permissions import User
from pfsfuse.config import load_config
from pfsfuse.errors import UserError, first_cause
from pfsfuse.servers.gateway.access import Access
from pfsfuse.servers.gateway.backends.base import Backend
from pfsfuse.servers.gateway.backends.cluster import open_cluster
from pfsfuse.servers.gateway.backends.image import open_image
from pfsfuse.servers.gateway.ds3.app import Gateway
from pfsfuse.servers.gateway.server import load_tls, serve
from pfsfuse.servers.gateway.status_page import StatusPage, open_status_page
from pfsfuse.system.logs import setup_logging
from pfsfuse.system.tuning import tune_process

_Store = AbstractAsyncContextManager[tuple[Backend, StatusPage | None]]
_MAX_TOKEN_FILE_BYTES = 4096


@click.command()
@click.argument("config", type=Path, required=False)
@click.option("--image", type=Path, metavar="FILE", help="Serve this disk image instead of a cluster.")
@click.option("--port", type=click.IntRange(0, 65535), required=True, help="0 picks a free port.")
@click.option("--host", default="127.0.0.1", show_default=True, help="Address to listen on.")
@click.option("--token-file", type=Path, metavar="FILE", help="Bearer token; needed off loopback.")
@click.option("--tls-cert", type=Path, metavar="FILE", help="PEM certificate chain; turns TLS on.")
@click.option("--tls-key", type=Path, metavar="FILE", help="PEM key, unless the certificate file holds it.")
@click.option("--user", metavar="NAME", help="Act in the cluster as this user.  [default: you]")
def main(
    config: Path | None,
    image: Path | None,
    port: int,
    host: str,
    token_file: Path | None,
    tls_cert: Path | None,
    tls_key: Path | None,
    user: str | None,
) -> None:
    """Serve the cluster of CONFIG, or a disk image, over HTTP under /ds3/.

    A cluster also has a status page, at /status/.
    """
    setup_logging("gateway")
    tune_process()
    store = _choose_store(config, image, user)
    if tls_key and not tls_cert:
        raise click.ClickException("--tls-key needs --tls-cert")
    with _blaming("cannot load the TLS certificate and key"):
        tls = load_tls(tls_cert, tls_key) if tls_cert else None
    token = None
    if token_file:
        with _blaming(str(token_file)), token_file.open("rb") as file:
            token = file.read(_MAX_TOKEN_FILE_BYTES).strip()
    with _blaming(f"cannot listen on {host} port {port}"):
        family, _, _, _, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        access = Access(str(address[0]), token)
        listening = socket.create_server(address, family=family)
    with listening:
        trio.run(_run, store, str(image or config), access, listening, tls)


@contextmanager
def _blaming(subject: str) -> Iterator[None]:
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


def _choose_store(config: Path | None, image: Path | None, user: str | None) -> _Store:
    if config and not image:
        return _cluster(config, _find_user(user))
    if config or not image:
        raise click.ClickException("give either CONFIG or --image FILE")
    if user:
        raise click.ClickException("--user needs a cluster: the files in an image have no owners")
    return _image(image)


@asynccontextmanager
async def _cluster(config: Path, user: User) -> AsyncIterator[tuple[Backend, StatusPage]]:
    async with open_cluster(config, user) as backend, open_status_page(load_config(config), user) as page:
        yield backend, page


@asynccontextmanager
async def _image(image: Path) -> AsyncIterator[tuple[Backend, None]]:
    async with open_image(image) as backend:
        yield backend, None


def _find_user(name: str | None) -> User:
    if name is None:
        return User.current()
    try:
        account = pwd.getpwuid(int(name)) if name.isdecimal() else pwd.getpwnam(name)
    except KeyError:
        raise click.ClickException(f"no such user: {name}") from None
    if os.geteuid() not in (0, account.pw_uid):
        raise click.ClickException(f"only root can act as {name}")
    return User(account.pw_uid, account.pw_gid, frozenset(os.getgrouplist(account.pw_name, account.pw_gid)))


async def _run(
    store: _Store, store_name: str, access: Access, listening: socket.socket, tls: ssl.SSLContext | None
) -> None:
    async with AsyncExitStack() as stack:
        with _blaming(store_name):
            backend, status_page = await stack.enter_async_context(store)
        host, port = listening.getsockname()[:2]
        authority = f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
        async with trio.open_nursery() as nursery:
            nursery.start_soon(serve, Gateway(backend, access, status_page), listening, tls)
            with trio.open_signal_receiver(signal.SIGINT, signal.SIGTERM) as signals:
                click.echo(f"Serving {store_name} at {'https' if tls else 'http'}://{authority}/ds3/")
                await anext(signals)
            nursery.cancel_scope.cancel()


if __name__ == "__main__":
    main(prog_name="pfs gateway")
