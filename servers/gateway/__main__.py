"""The gateway's command line; `pfs gateway` runs this."""

import socket
import ssl
from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager
from pathlib import Path

import click
import trio

from pfsfuse.client.metadata.permissions import User
from pfsfuse.config import load_config
from pfsfuse.servers.gateway.access import Access
from pfsfuse.servers.gateway.backends.base import Backend
from pfsfuse.servers.gateway.backends.cluster import open_cluster
from pfsfuse.servers.gateway.backends.image import open_image
from pfsfuse.servers.gateway.command import (
    CONTEXT_SETTINGS,
    find_user,
    listening_options,
    one_line_errors,
    serve_until_signal,
    tls_from_options,
)
from pfsfuse.servers.gateway.ds3.app import Gateway
from pfsfuse.servers.gateway.status_page import StatusPage, open_status_page
from pfsfuse.system.logs import setup_logging
from pfsfuse.system.tuning import tune_process

_Store = AbstractAsyncContextManager[tuple[Backend, StatusPage | None]]
_MAX_TOKEN_FILE_BYTES = 4096


@click.command(context_settings=CONTEXT_SETTINGS)
@click.argument("config", type=Path, required=False)
@click.option("--image", type=Path, metavar="FILE", help="Serve this disk image instead of a cluster.")
@listening_options
@click.option("--token-file", type=Path, metavar="FILE", help="Bearer token; needed off loopback.")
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
    tls = tls_from_options(tls_cert, tls_key)
    token = None
    if token_file:
        with one_line_errors(str(token_file)), token_file.open("rb") as file:
            token = file.read(_MAX_TOKEN_FILE_BYTES).strip()
    with one_line_errors(f"cannot listen on {host} port {port}"):
        family, _, _, _, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        access = Access(str(address[0]), token)
        listening = socket.create_server(address, family=family)
    with listening:
        trio.run(_run, store, str(image or config), access, listening, tls)


def _choose_store(config: Path | None, image: Path | None, user: str | None) -> _Store:
    if config and not image:
        with one_line_errors("--user"):
            return _cluster(config, User.current() if user is None else find_user(user))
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


async def _run(
    store: _Store, store_name: str, access: Access, listening: socket.socket, tls: ssl.SSLContext | None
) -> None:
    async with AsyncExitStack() as stack:
        with one_line_errors(store_name):
            backend, status_page = await stack.enter_async_context(store)
        await serve_until_signal(Gateway(backend, access, status_page), listening, tls, store_name, "/ds3/")


if __name__ == "__main__":
    main(prog_name="pfs gateway")
