"""Options that several subcommands share."""

import click

settings_option = click.option(
    "--set",
    "settings",
    multiple=True,
    metavar="KEY=VALUE",
    help="Write a key into the configuration; an empty value restores its default. May be repeated.",
)
