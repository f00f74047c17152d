"""Options that several subcommands share."""

from pathlib import Path

import click

directory_argument = click.argument(
    "directory", metavar="DIR", type=click.Path(path_type=Path, readable=False)
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
settings_option = click.option(
    "--set",
    "settings",
    multiple=True,
    metavar="KEY=VALUE",
    help="Write a key into the configuration; an empty value restores its default. May be repeated.",
)
