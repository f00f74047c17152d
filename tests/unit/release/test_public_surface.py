"""All that was public in release 0.1 is still there. `surface-0.1.txt` is what `surface()` gave for it."""

import dataclasses
import importlib
import inspect
import pickle
from configparser import ConfigParser
from pathlib import Path

import click
import pytest

import pfsfuse
from pfsfuse.cli.main import pfs
from pfsfuse.config import keys
from pfsfuse.mount.options import parse_options
from pfsfuse.servers.gateway.__main__ import main as gateway
from tests.harness import ROOT

HERE = Path(__file__).parent
OLD_PICKLE = (
    b"\x80\x04\x95:\x00\x00\x00\x00\x00\x00\x00\x8c\x1apfsfuse.client.api.results\x94\x8c\nRea"
    b"dResult\x94\x93\x94)\x81\x94]\x94(C\x01x\x94\x88eb."
)
MOUNT_OPTIONS = """
    ro rw suid nosuid dev nodev exec noexec sync async dirsync atime noatime allow_other allow_root
    default_permissions defaults auto noauto user users nouser owner group _netdev nofail comment=x relatime
    norelatime strictatime nodiratime diratime lazytime x-systemd.automount
"""


def function_surface(name, function):
    parameters = inspect.signature(function).parameters.values()
    required = [p.name for p in parameters if p.default is p.empty and p.kind is not p.VAR_KEYWORD]
    yield f"{name} requires {required}"
    for place, parameter in enumerate(parameters):
        where = place if parameter.kind is parameter.POSITIONAL_OR_KEYWORD else "keyword"
        yield f"{name} {where} {parameter.replace(annotation=parameter.empty)}"


def python_surface():
    for name in pfsfuse.__all__:
        yield name
        if not inspect.isclass(thing := getattr(pfsfuse, name)):
            yield from function_surface(name, thing)
            continue
        for member, value in inspect.getmembers(thing):
            if inspect.isfunction(value) and not member.startswith("_"):
                yield from function_surface(f"{name}.{member}", value)
            elif isinstance(value, property):
                yield f"{name}.{member}"
        for place, field in enumerate(dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else ()):
            yield f"{name} {place} {field.name}"


def command_surface(name, command):
    yield name
    if isinstance(command, click.Group):
        context = click.Context(command)
        for word in command.list_commands(context):
            inner = gateway if word == "gateway" else command.get_command(context, word)
            yield from command_surface(f"{name} {word}", inner)
    for place, _ in enumerate(p for p in command.params if isinstance(p, click.Argument)):
        yield f"{name} argument {place}"
    for option in (p for p in command.params if isinstance(p, click.Option)):
        for spelling in option.opts + option.secondary_opts:
            yield f"{name} {spelling}{'' if option.is_flag else ' VALUE'}"
            yield from (f"{name} {spelling} {choice}" for choice in getattr(option.type, "choices", ()))


def surface():
    yield from python_surface()
    yield from command_surface("pfs", pfs)
    for table in ("TOP_LEVEL", "CLIENT", "SERVER", "TLS"):
        yield from (f"{table.lower()} key {key}" for key in getattr(keys, table))


def test_names_arguments_commands_options_and_keys_are_kept():
    assert set((HERE / "surface-0.1.txt").read_text().splitlines()) - set(surface()) == set()


def test_mount_options_are_still_accepted():
    assert parse_options([*MOUNT_OPTIONS.split(), "cache_size=8MiB"]).client["cache_size"] == "8MiB"


def test_programs_are_kept_and_load():
    (setup := ConfigParser()).read(ROOT / "setup.cfg")
    lines = "".join(setup["options.entry_points"].values()).strip().splitlines()
    entries = [line.split(" = ") for line in lines]
    assert {"pfs", "pfsfuse", "ds3bits", "ds3cat", "ds3fsck", "ds3ls", "ds3mkfs"} <= {
        name for name, _ in entries
    }
    for module, name in (target.split(":") for _, target in entries):
        assert callable(getattr(importlib.import_module(module), name))


@pytest.mark.parametrize(
    ("module", "name"),
    [("fsspec_filesystem", "PfsFileSystem"), *(("results", n) for n in ("Stat", "Recipe", "WriteResult"))],
)
def test_old_pickles_find_their_classes(module, name):
    found = pickle.loads(f"cpfsfuse.client.api.{module}\n{name}\n.".encode())
    assert found is getattr(importlib.import_module(f"pfsfuse.api.{module}"), name)


def test_an_old_pickle_loads():
    assert pickle.loads(OLD_PICKLE) == pfsfuse.ReadResult(b"x", True)
