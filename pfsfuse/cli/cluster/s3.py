"""`pfs s3`: become the S3 gateway's process."""

import os
import sys

import click


# The server defines and checks the options, --help included, so that they exist in one place.
@click.command(add_help_option=False, context_settings={"ignore_unknown_options": True})
@click.argument("arguments", nargs=-1, type=click.UNPROCESSED)
def s3(arguments: tuple[str, ...]) -> None:
    """Serve a cluster over the S3 protocol."""
    # -P: a directory named "pfsfuse" where the user stands must not be imported.
    os.execv(sys.executable, [sys.executable, "-P", "-m", "pfsfuse.servers.gateway.s3", *arguments])
