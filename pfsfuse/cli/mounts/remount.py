"""`pfs remount`"""

from pathlib import Path

import click


@click.command()
@click.argument("directory", metavar="DIR", type=click.Path(path_type=Path, readable=False))
def remount(directory: Path) -> None:
    """Replace the daemon of DIR's mount with the installed version, under running programs.

    Programs see a pause and lose nothing. The new daemon reads the configuration again. If it cannot start,
    or the old one cannot store its writes, the old one goes on.
    """
    from pfsfuse.mount.supervisor import control  # so that `pfs --help` does not load it

    mount = control.mount_on(directory)
    click.echo(f"process {control.replace_daemon(mount)} now serves {mount.path}")
