"""`pfs mount`"""

from pathlib import Path

import click


@click.command()
@click.argument("config", type=click.Path(path_type=Path))
@click.argument("directory", metavar="DIR", type=click.Path(path_type=Path, readable=False))
@click.option(
    "-o", "options", multiple=True, metavar="OPTIONS", help="Such as ro,allow_other,cache_size=64MiB."
)
@click.option("-f", "--foreground", is_flag=True, help="Stay, and log to standard error.")
def mount(config: Path, directory: Path, options: tuple[str, ...], foreground: bool) -> None:
    """Mount the cluster on DIR. Unmount with fusermount3 -u DIR or umount DIR."""
    from pfsfuse.mount import start  # so that `pfs --help` does not load it

    start.mount(config, directory, options, foreground=foreground)
