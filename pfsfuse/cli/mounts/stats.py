"""`pfs stats`: one mount's counters."""

import json
from pathlib import Path

import click

from pfsfuse.cli.mounts._mounted import ask_mount
from pfsfuse.client.metadata.xattrs import STATS


@click.command()
@click.argument("directory", metavar="DIR", type=click.Path(path_type=Path, readable=False))
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
def stats(directory: Path, as_json: bool) -> None:
    """Show the counters of the mount that holds DIR, since it was mounted."""
    counters = ask_mount(directory, STATS)
    if as_json:
        click.echo(json.dumps(counters, indent=2))
        return
    width = max(map(len, counters), default=0)
    for name, value in counters.items():
        click.echo(f"{name:{width}}  {value:>15}")
