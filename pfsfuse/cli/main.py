"""The `pfs` command: finds its subcommands, and turns a user's mistake into one line.

A subcommand NAME is the click command called NAME in the module NAME of one of the folders in `GROUPS`.
"""

import importlib
import os
import pkgutil
import signal
import sys
from collections.abc import Iterator, Sequence
from typing import NoReturn

import click

from pfsfuse.errors import UserError

GROUPS = ("cluster", "mounts", "monitor", "maintenance")


def _modules() -> dict[str, str]:
    """For each subcommand, the module that defines it."""
    modules = {"completion": "pfsfuse.cli.completion"}
    for group in GROUPS:
        for module in pkgutil.iter_modules([os.path.join(os.path.dirname(__file__), group)]):
            if not module.name.startswith("_"):
                modules[module.name] = f"pfsfuse.cli.{group}.{module.name}"
    return modules


class _LazyGroup(click.Group):
    """Imports only the subcommand that runs, so that none pays for the libraries of another."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return sorted(_modules())

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if (module := _modules().get(cmd_name)) is None:
            return None
        command: click.Command = getattr(importlib.import_module(module), cmd_name)
        return command


@click.group(cls=_LazyGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="pfsfuse", message="pfsfuse %(version)s")
def pfs() -> None:
    """A parallel file system whose mounts behave like one local disk."""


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
