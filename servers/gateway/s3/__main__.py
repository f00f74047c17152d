"""The S3 gateway's command line; `pfs s3` runs this."""

import configparser
import socket
import ssl
from contextlib import AsyncExitStack
from pathlib import Path

import click
import trio

from pfsfuse.config import load_config
from pfsfuse.config.values import parse_duration
from pfsfuse.servers.gateway.backends.staging import open_client
from pfsfuse.servers.gateway.command import (
    CONTEXT_SETTINGS,
    find_user,
    listening_options,
    one_line_errors,
    serve_until_signal,
    tls_from_options,
)
from pfsfuse.servers.gateway.s3.app import S3Gateway
from pfsfuse.servers.gateway.s3.protocol.signature import AccessKey
from pfsfuse.servers.gateway.s3.store.tree import Cluster
from pfsfuse.servers.gateway.s3.store.uploads import expire_uploads
from pfsfuse.system.logs import setup_logging
from pfsfuse.system.tuning import tune_process

_MAX_KEYS_FILE_BYTES = 16 << 20


@click.command(context_settings=CONTEXT_SETTINGS)
@click.argument("config", type=Path)
@click.option(
    "--keys",
    type=Path,
    metavar="FILE",
    required=True,
    help="Access keys, in the form of AWS's credentials file. A section's name is the user.",
)
@listening_options
@click.option("--domain", metavar="NAME", multiple=True, help="Also serve each bucket at BUCKET.NAME.")
@click.option(
    "--expire-uploads",
    metavar="TIME",
    default="7d",
    show_default=True,
    help="Remove a multipart upload that got no part for this long.",
)
def main(
    config: Path,
    keys: Path,
    port: int,
    host: str,
    tls_cert: Path | None,
    tls_key: Path | None,
    domain: tuple[str, ...],
    expire_uploads: str,
) -> None:
    """Serve the cluster of CONFIG over S3. A bucket is a top-level directory, and a key is a path."""
    setup_logging("s3")
    tune_process()
    with one_line_errors("--expire-uploads"):
        max_idle_s = parse_duration(expire_uploads)
    with one_line_errors(str(keys)):
        access_keys = read_keys(keys)
    tls = tls_from_options(tls_cert, tls_key)
    with one_line_errors(f"cannot listen on {host} port {port}"):
        family, _, _, _, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        listening = socket.create_server(address, family=family)
    domains = ["localhost", *(name.lower().strip(".") for name in domain)]
    with listening:
        trio.run(_run, config, access_keys, domains, max_idle_s, listening, tls)


def read_keys(path: Path) -> dict[str, AccessKey]:
    """By access key id. No error quotes the file, since any line may be a secret."""
    parser = configparser.ConfigParser(interpolation=None, default_section="")
    try:
        with path.open(encoding="utf-8") as file:
            parser.read_string(file.read(_MAX_KEYS_FILE_BYTES))
    except configparser.DuplicateSectionError as error:
        raise ValueError(f"[{error.section}] appears twice") from None
    except (configparser.Error, UnicodeDecodeError):
        raise ValueError("expected [USER] sections, with one NAME = VALUE a line, each name once") from None
    keys = {}
    for name in parser.sections():
        key_id, secret = parser[name].get("aws_access_key_id"), parser[name].get("aws_secret_access_key")
        if not (key_id and secret):
            raise ValueError(f"[{name}] needs aws_access_key_id and aws_secret_access_key")
        if key_id in keys:
            raise ValueError(f"[{name}] has the access key id of an earlier section")
        keys[key_id] = AccessKey(find_user(name), secret)
    if not keys:
        raise ValueError("it holds no key, and there is no anonymous access")
    return keys


async def _run(
    config: Path,
    keys: dict[str, AccessKey],
    domains: list[str],
    max_idle_s: float,
    listening: socket.socket,
    tls: ssl.SSLContext | None,
) -> None:
    async with AsyncExitStack() as stack:
        with one_line_errors(str(config)):
            cluster = Cluster(await stack.enter_async_context(open_client(load_config(config), "s3")))
        async with trio.open_nursery() as nursery:
            nursery.start_soon(expire_uploads, cluster, max_idle_s)
            await serve_until_signal(
                S3Gateway(cluster, keys, domains), listening, tls, f"{config} over S3", ""
            )
            nursery.cancel_scope.cancel()


if __name__ == "__main__":
    main(prog_name="pfs s3")
