"""The `pfs` command: finds its subcommands, and turns a user's mistake into one line.

A subcommand NAME is the click command called NAME in the module NAME of one of the folders in `GROUPS`.
"""

import difflib
import importlib
import os
import pkgutil
import signal
import sys
from collections.abc import Iterator, Sequence
from typing import NoReturn

import click

from pfsfuse.errors import UserError

# The folders of commands, with their headings in `pfs --help`.
GROUPS = {
    "cluster": "Running a cluster",
    "mounts": "Mounts, and paths in them",
    "trees": "Snapshots, clones and quotas",
    "monitor": "Watching",
    "maintenance": "Maintenance",
}
OTHERS = "Others"
MAX_SUMMARY = 120  # characters; a longer summary is cut, and one wider than the terminal wraps
# What people type from habit, and what does the job here.
SYNONYMS = {"start": "pfs up", "stop": "pfs down", "help": "pfs --help", "version": "pfs --version"}
SYNONYMS |= dict.fromkeys(("umount", "unmount"), "fusermount3 -u DIR")


def _modules() -> dict[str, tuple[str, str]]:
    """For each subcommand, its heading and the module that defines it."""
    modules = {"completion": (OTHERS, "pfsfuse.cli.completion")}
    for group, heading in GROUPS.items():
        for module in pkgutil.iter_modules([os.path.join(os.path.dirname(__file__), group)]):
            if not module.name.startswith("_"):
                modules[module.name] = heading, f"pfsfuse.cli.{group}.{module.name}"
    return modules


def _load(name: str, module: str) -> click.Command:
    command: click.Command = getattr(importlib.import_module(module), name)
    return command


class _LazyGroup(click.Group):
    """Imports only the subcommand that runs, so that none pays for the libraries of another."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return sorted(_modules())

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if found := _modules().get(cmd_name):
            return _load(cmd_name, found[1])
        if ctx.resilient_parsing or cmd_name.startswith("-"):  # completing, or an option out of place
            return None
        word = cmd_name.lower()
        nearest = [f"pfs {name}" for name in difflib.get_close_matches(word, _modules(), n=2, cutoff=0.65)]
        guess = [SYNONYMS[word]] if word in SYNONYMS else nearest
        suggestion = f" Did you mean {' or '.join(map(repr, guess))}?" if guess else ""
        ctx.fail(f"No such command {cmd_name!r}.{suggestion}")

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        modules = _modules()
        name_width = max(map(len, modules))
        for heading in (*GROUPS.values(), OTHERS):
            with formatter.section(heading):
                formatter.write_dl(
                    [
                        (name.ljust(name_width), _load(name, module).get_short_help_str(MAX_SUMMARY))
                        for name, (under, module) in sorted(modules.items())
                        if under == heading
                    ]
                )


@click.group(cls=_LazyGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="pfsfuse", message="pfsfuse %(version)s")
def pfs() -> None:
    """A parallel file system whose mounts behave like one local disk.

    To try it: pfs up DIR, then pfs mount DIR/pfs.toml MOUNT_POINT. Each command takes -h.
    """


def main() -> NoReturn:
    run(pfs, "pfs")


def run(command: click.Command, program: str, arguments: Sequence[str] | None = None) -> NoReturn:
    """Run a command and exit. Only a fault of the program itself shows a traceback."""
    try:
        status = command.main(arguments, prog_name=program, standalone_mode=False)
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        sys.exit(error.exit_code)
    except BaseException as error:
        causes = list(_leaves(error))
        if any(isinstance(cause, click.Abort | KeyboardInterrupt) for cause in causes):
            sys.exit(128 + signal.SIGINT)
        if not all(isinstance(cause, UserError | OSError | click.ClickException) for cause in causes):
            raise
        click.echo(f"{program}: {' '.join(_describe(causes[0]).split())}", err=True)
        sys.exit(causes[0].exit_code if isinstance(causes[0], click.ClickException) else 1)
    sys.exit(status if isinstance(status, int) else 0)


def _leaves(error: BaseException) -> Iterator[BaseException]:
    if isinstance(error, BaseExceptionGroup):
        for inner in error.exceptions:
            yield from _leaves(inner)
    else:
        yield error


def _describe(error: BaseException) -> str:
    if isinstance(error, click.UsageError) and error.ctx is not None:
        return f"{error.format_message()} (see '{error.ctx.command_path} --help')"
    if isinstance(error, click.ClickException):
        return error.format_message()
    if isinstance(error, OSError) and error.strerror:
        name = os.fsdecode(error.filename) if isinstance(error.filename, bytes) else error.filename
        return error.strerror if name is None else f"{name}: {error.strerror}"
    return str(error) or type(error).__name__
