"""`pfs layout`: show or set how a file is striped."""

import errno
import json
import os
from pathlib import Path
from typing import Any

import click

from pfsfuse.cli.mounts._mounted import ask_mount
from pfsfuse.client.metadata.xattrs import LAYOUT, REPLICAS, STRIPE_WIDTH
from pfsfuse.errors import UserError


@click.command()
@click.argument("path", type=click.Path(path_type=Path, readable=False))
@click.option("--width", type=click.IntRange(1), metavar="N", help="Stripe over this many file servers.")
@click.option("--replicas", type=click.IntRange(1), metavar="N", help="Keep each block on this many.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
def layout(path: Path, width: int | None, replicas: int | None, as_json: bool) -> None:
    """Show the recipe of PATH in a mount, or set it.

    A file's can be set while the file is empty. A directory's applies to what is created below it.
    """
    recipe = ask_mount(path, LAYOUT)  # first, as another file system would store the attributes below
    wanted = (width, "--width", STRIPE_WIDTH), (replicas, "--replicas", REPLICAS)
    # The larger goes first: if the cluster has the servers for it, the other cannot be refused.
    for number, option, attribute in sorted((choice for choice in wanted if choice[0]), reverse=True):
        try:
            os.setxattr(path, attribute, str(number).encode())
        except OSError as error:
            if error.errno == errno.EINVAL:
                raise UserError(f"{option} {number} is above the number of file servers") from None
            if error.errno == errno.ENOTEMPTY:
                raise UserError(f"{path} holds data; only an empty file's layout can be set") from None
            raise
        recipe = ask_mount(path, LAYOUT)
    click.echo(json.dumps(recipe, indent=2) if as_json else _render(recipe))


def _render(recipe: dict[str, Any]) -> str:
    rows = [
        ("stripe width", recipe["stripe_width"]),
        ("replicas", recipe["replicas"]),
        ("block size", f"{recipe['block_size'] >> 10} KiB"),
        ("stripe size", f"{recipe['stripe_size'] >> 10} KiB"),
    ]
    if recipe["replicas"] > 1 and "write_quorum" in recipe:
        rows.append(("quorums", f"write {recipe['write_quorum']}, read {recipe['read_quorum']}"))
    rows += [(f"column {index}", ", ".join(names)) for index, names in enumerate(recipe.get("columns", ()))]
    return "\n".join(f"{label:14}{value}" for label, value in rows)
