"""`pfs evict`"""

import math
from pathlib import Path

import click

from pfsfuse.client.admin import administer
from pfsfuse.config import load_config
from pfsfuse.errors import UserError
from pfsfuse.monitoring.text import printable
from pfsfuse.protocol.messages.succession import Evict


@click.command()
@click.argument("config_path", metavar="CONFIG", type=click.Path(path_type=Path))
@click.argument("client")
def evict(config_path: Path, client: str) -> None:
    """End a dead client's lease now, so that nobody waits for its tokens and locks.

    CLIENT is a number or a name from pfs status, or the HOST:PID with which the name starts.

    Be sure that it is dead. One that is only cut off trusts its cache and its locks until its lease would
    have ended, so its programs may read old data until then. It loses its cached writes.
    """
    if not (client.isprintable() and 0 < len(client) < 256):
        raise UserError(f"no client is called {printable(client):.80}; pfs status lists them")
    evicted = administer(load_config(config_path), lambda channel: channel.call(Evict(client)))
    click.echo(f"evicted client {evicted.client} ({printable(evicted.name)})")
    if seconds := math.ceil(evicted.lease_left_s):
        click.echo(f"If it is only cut off, it trusts its cache and its locks for up to {seconds} s more.")
