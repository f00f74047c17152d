"""docs/commands.md lists every subcommand with exactly its options."""

import re

import click

from pfsfuse.cli.main import pfs
from pfsfuse.servers.gateway.__main__ import main as gateway
from pfsfuse.servers.gateway.s3.__main__ import main as s3
from tests.harness import ROOT


def options_by_command(group, prefix):
    context = click.Context(group)
    for name in group.list_commands(context):
        command = {"gateway": gateway, "s3": s3}.get(name) or group.get_command(context, name)
        if isinstance(command, click.Group):
            yield from options_by_command(command, f"{prefix} {name}")
        else:
            options = [option for option in command.params if isinstance(option, click.Option)]
            spellings = (words for o in options if not o.hidden for words in (o.opts, o.secondary_opts))
            yield f"{prefix} {name}", {max(words, key=len) for words in spellings if words}


def test_the_page_matches_the_commands():
    rows = re.findall(
        r"^\| `(pfs(?: [a-z][a-z0-9]*)+)(.*)", (ROOT / "docs" / "commands.md").read_text(), re.MULTILINE
    )
    listed = {command: set(re.findall(r"--[a-z][a-z-]*|(?<=\[)-[a-z]", rest)) for command, rest in rows}
    assert listed == dict(options_by_command(pfs, "pfs"))
