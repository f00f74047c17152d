"""Options and arguments that several subcommands share."""

from collections.abc import Sequence

import click

from pfsfuse.config import ServerConfig
from pfsfuse.errors import UserError

settings_option = click.option(
    "--set",
    "settings",
    multiple=True,
    metavar="KEY=VALUE",
    help="Write a key into the configuration; an empty value restores its default. May be repeated.",
)


def server_named(name: str, servers: Sequence[ServerConfig], what: str) -> ServerConfig:
    for server in servers:
        if server.name == name:
            return server
    raise UserError(f"no {what} is named {name!r}; there are: {', '.join(s.name for s in servers)}")
