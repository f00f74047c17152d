"""Claiming a server's directory: it must be this server's, readable by this version, and not in use."""

import fcntl
import os
import secrets
from pathlib import Path

import msgspec

from pfsfuse.config import Config, ServerConfig
from pfsfuse.config.values import format_size
from pfsfuse.errors import UserError
from pfsfuse.system.files import sync_directory

IDENTITY = "identity.json"
DRAFT = "identity.new"
HARMLESS = {DRAFT, "lost+found"}
MAX_IDENTITY_BYTES = 4096
BACKUPS = "backups"  # in a file server's directory: the automatic backups of the metadata
FILE_SERVER, METADATA_SERVER = "file server", "metadata server"
FORMAT_1_ID = 1  # of every store and file system that dates from before they had ids


class Versioned(msgspec.Struct):
    """The one field that every later format keeps."""

    format_version: int


class Identity(Versioned, omit_defaults=True):
    kind: str
    cluster: str
    name: str
    block_size: int
    # Of a file server only; see `ServerIdentity`.
    store: int = FORMAT_1_ID
    file_system: int = FORMAT_1_ID


def draw_id() -> int:
    """For a new store or file system."""
    return FORMAT_1_ID + 1 + secrets.randbits(62)


class BlockSizeChanged(UserError):
    """The only refusal that keeps the lock, so that a server which holds no data can `accept` the change."""

    def __init__(self, directory: Path, found: Identity, wanted: Identity) -> None:
        super().__init__(
            f"{directory} holds data with a block_size of {format_size(found.block_size)}, but the "
            f"configuration says {format_size(wanted.block_size)}; it cannot change under existing data"
        )
        self._directory = directory
        self._identity = msgspec.structs.replace(found, block_size=wanted.block_size)

    def accept(self) -> None:
        save_identity(self._directory, self._identity)


def claim_directory(
    config: Config, server: ServerConfig, *, kind: str, format_version: int, may_format: bool
) -> bool:
    """Lock the directory for the life of the process. Returns whether it was formatted just now.

    An older format version is raised here, before anything else is touched, so that the older release
    refuses a directory whose upgrade was interrupted. The caller then upgrades what it finds.
    """
    directory = server.directory
    wanted = Identity(format_version, kind, config.cluster, server.name, config.block_bytes)
    if kind == FILE_SERVER:
        wanted.store, wanted.file_system = draw_id(), 0
    try:
        if not directory.exists():
            if not may_format:
                raise _unformatted(directory, kind, "does not exist")
            directory.mkdir(mode=0o700, parents=True, exist_ok=True)
        lock = os.open(directory, os.O_RDONLY | os.O_DIRECTORY)
        try:
            return _claim(lock, directory, wanted, may_format)
        except BaseException as error:
            if not isinstance(error, BlockSizeChanged):
                os.close(lock)
            raise
    except OSError as error:
        raise UserError(f"cannot use {directory}: {error.strerror}") from None


def _claim(lock: int, directory: Path, wanted: Identity, may_format: bool) -> bool:
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise UserError(f"{directory} is in use by another server") from None
    names = set(os.listdir(directory)) - HARMLESS
    if IDENTITY in names:
        _check(directory, wanted)
        return False
    if names:
        raise UserError(f"{directory} is not a pfsfuse server's directory: it holds {min(names)!r}")
    if not may_format:
        raise _unformatted(directory, wanted.kind, "is empty")
    save_identity(directory, wanted)
    sync_directory(directory.parent)
    return True


def _unformatted(directory: Path, kind: str, state: str) -> UserError:
    if kind == FILE_SERVER:
        advice = "If its data is lost, start with --replace; for a new server, with --format"
    else:
        advice = "If the metadata is lost, run `pfs restore CONFIG`; for a new server, start with --format"
    return UserError(f"{directory} {state}; is its disk mounted? {advice}")


def read_identity(directory: Path) -> Identity:
    return msgspec.json.decode((directory / IDENTITY).read_bytes(), type=Identity)


def backup_path(directory: Path, taken: int) -> Path:
    return directory / BACKUPS / f"{taken}.backup"


def backups_in(directory: Path) -> list[int]:
    """When each was taken, oldest first."""
    names = (path.stem for path in (directory / BACKUPS).glob("*.backup"))
    return sorted(int(name) for name in names if name.isdecimal() and int(name) < 1 << 63)


def _check(directory: Path, wanted: Identity) -> None:
    with (directory / IDENTITY).open("rb") as file:
        text = file.read(MAX_IDENTITY_BYTES)
    try:
        version = msgspec.json.decode(text, type=Versioned).format_version
        if version > wanted.format_version:
            raise UserError(
                f"{directory} has format version {version}, newer than the {wanted.format_version} "
                "that this program reads; upgrade pfsfuse"
            )
        found = msgspec.json.decode(text, type=Identity)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise UserError(f"{directory / IDENTITY} is damaged: {error}") from None
    if found.cluster != wanted.cluster:
        raise UserError(f"{directory} belongs to another cluster: {found.cluster!r}, not {wanted.cluster!r}")
    if (found.kind, found.name) != (wanted.kind, wanted.name):
        raise UserError(
            f"{directory} belongs to another server: {found.kind} {found.name!r}, "
            f"not {wanted.kind} {wanted.name!r}"
        )
    if found.format_version < wanted.format_version:
        found.format_version = wanted.format_version
        save_identity(directory, found)
    if found.block_size != wanted.block_size:
        raise BlockSizeChanged(directory, found, wanted)


def save_identity(directory: Path, identity: Identity) -> None:
    with (directory / DRAFT).open("wb") as file:
        file.write(msgspec.json.format(msgspec.json.encode(identity)) + b"\n")
        file.flush()
        os.fsync(file.fileno())
    os.replace(directory / DRAFT, directory / IDENTITY)
    sync_directory(directory)
