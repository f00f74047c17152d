"""The fsspec file system `pfs://`, over the blocking client."""

import contextlib
import errno
import glob
import os
import posixpath
import secrets
import shutil
import threading
from collections.abc import Callable
from datetime import UTC, datetime
from typing import Any
from weakref import WeakValueDictionary

from fsspec import AbstractFileSystem  # type: ignore[import-untyped]

from pfsfuse.api.blocking import Client
from pfsfuse.api.results import Stat
from pfsfuse.api.stream import BLOCK_BYTES, BufferedStream, Stream
from pfsfuse.config import Config, load_config
from pfsfuse.errors import UserError
from pfsfuse.protocol.messages.data import TRANSFER_BYTES

# fsspec makes a file system for each thread. They share one client, and so one cache.
_clients = WeakValueDictionary[Config, Client]()
_connecting: dict[int, threading.Lock] = {}  # by process id, as a fork may find one locked


class PfsFileSystem(AbstractFileSystem):  # type: ignore[misc]
    """`config` is the cluster's configuration file; other options are client keys, as for `connect`.

    With `auto_mkdir`, writing or moving a file makes its missing parent directories. A path that holds
    `*`, `?` or `[` is a pattern only if nothing has that very name.
    """

    protocol = "pfs"
    root_marker = "/"

    def __init__(
        self, config: str | os.PathLike[str] | None = None, *, auto_mkdir: bool = True, **options: object
    ) -> None:
        super().__init__()
        self.auto_mkdir = auto_mkdir
        if config is None:
            raise UserError("pfs:// needs a configuration file: give config=, or set FSSPEC_PFS_CONFIG")
        # Listings are cached under tokens, so fsspec's options for its own cache mean nothing here.
        unused = ("use_listings_cache", "listings_expiry_time", "max_paths")
        loaded = load_config(config, {key: value for key, value in options.items() if key not in unused})
        with _connecting.setdefault(os.getpid(), threading.Lock()):
            self._client = _clients[loaded] = _clients.get(loaded) or Client(loaded)

    @classmethod
    def _strip_protocol(cls, path: Any) -> Any:
        if isinstance(path, list):
            return [cls._strip_protocol(one) for one in path]
        return "/" + super()._strip_protocol(path).lstrip("/")

    def info(self, path: str, **_: object) -> dict[str, Any]:
        path = self._strip_protocol(path)
        return self._describe(path, self._client.lstat(path), follow=True)

    def ls(self, path: str, detail: bool = True, **_: object) -> list[Any]:
        path = self._strip_protocol(path)
        try:
            found = [(posixpath.join(path, entry.name), entry) for entry in self._client.scandir(path)]
        except NotADirectoryError:
            found = [(path, self._client.lstat(path))]
        return [self._describe(name, entry, follow=False) if detail else name for name, entry in found]

    def exists(self, path: str, **_: object) -> bool:
        """Unlike fsspec's, this does not take a cluster that cannot be reached for a missing file."""
        try:
            self.info(path)
        except (FileNotFoundError, NotADirectoryError):
            return False
        return True

    def created(self, path: str) -> datetime:
        return datetime.fromtimestamp(self.info(path)["created"], UTC)

    def modified(self, path: str) -> datetime:
        return datetime.fromtimestamp(self.info(path)["mtime"], UTC)

    def mkdir(self, path: str, create_parents: bool = True, **_: object) -> None:
        path = self._strip_protocol(path)
        if create_parents:
            self._make_parents(path)
        self._client.mkdir(path)

    def makedirs(self, path: str, exist_ok: bool = False) -> None:
        try:
            self.mkdir(path)
        except FileExistsError:
            if not (exist_ok and self.isdir(path)):
                raise

    def rmdir(self, path: str) -> None:
        self._client.rmdir(self._strip_protocol(path))

    def rm_file(self, path: str) -> None:
        self._client.delete(self._strip_protocol(path))

    def expand_path(
        self, path: Any, recursive: bool = False, maxdepth: int | None = None, **kwargs: object
    ) -> list[str]:
        paths = self._strip_protocol([path] if isinstance(path, str | os.PathLike) else list(path))
        literal = {one for one in paths if self._only_looks_like_pattern(one)}
        found = set(literal)
        if others := [one for one in paths if one not in literal]:
            with contextlib.suppress(FileNotFoundError):
                found.update(super().expand_path(others, recursive, maxdepth, **kwargs))
        for one in literal if recursive else ():
            found.update(self.find(one, maxdepth, withdirs=True))
        if not found:
            raise FileNotFoundError(paths)
        return sorted(found)

    def copy(self, path1: Any, path2: Any, *args: object, **kwargs: object) -> None:
        super().copy(*self._spelled_out(path1, path2, self.isdir), *args, **kwargs)

    def get(self, rpath: Any, lpath: Any, *args: object, **kwargs: object) -> None:
        super().get(*self._spelled_out(rpath, lpath, os.path.isdir), *args, **kwargs)

    def rm(self, path: str | list[str], recursive: bool = False, maxdepth: int | None = None) -> None:
        """Removes a symbolic link, and never what it leads to."""
        for match in reversed(self.expand_path(path)):
            self._remove(match, self._client.lstat(match), recursive, maxdepth)

    def mv(
        self, path1: Any, path2: Any, recursive: bool = False, maxdepth: int | None = None, **kwargs: object
    ) -> None:
        """One file or whole directory moves by a rename, which is atomic."""
        names_one = (
            isinstance(path1, str)
            and not path1.endswith("/")
            and (not glob.has_magic(path1) or self._only_looks_like_pattern(path1))
        )
        if not (names_one and isinstance(path2, str) and maxdepth is None):
            super().mv(path1, path2, recursive, maxdepth, **kwargs)
            return
        source, target = self._strip_protocol(path1), self._strip_protocol(path2)
        if source != target and (path2.endswith("/") or self.isdir(target)):
            target = posixpath.join(target, posixpath.basename(source))
        self._client.lstat(source)  # a missing source must leave no new directory behind
        if self.auto_mkdir:
            self._make_parents(target)
        self._client.rename(source, target)

    def cp_file(self, path1: str, path2: str, **_: object) -> None:
        source = self.info(path1)
        if source["type"] == "directory":
            self.makedirs(path2, exist_ok=True)
        elif self.exists(path2) and self.info(path2)["ino"] == source["ino"]:
            raise shutil.SameFileError(f"{path1!r} and {path2!r} are the same file")
        else:
            with self.open(path1, "rb") as reading, self.open(path2, "wb") as writing:
                shutil.copyfileobj(reading, writing, TRANSFER_BYTES)

    def pipe_file(self, path: str, value: bytes, mode: str = "overwrite", **kwargs: object) -> None:
        with self.open(path, "xb" if mode == "create" else "wb", **kwargs) as file:
            file.write(value)

    def touch(self, path: str, truncate: bool = True, **kwargs: object) -> None:
        self.open(path, "wb" if truncate else "ab", **kwargs).close()
        self._client.utime(self._strip_protocol(path))

    def _open(
        self,
        path: str,
        mode: str = "rb",
        block_size: int | None = None,
        autocommit: bool = True,
        stripe_width: int | None = None,
        replicas: int | None = None,
        **_: object,
    ) -> Stream | BufferedStream:
        client, kind = self._client, mode.replace("b", "").replace("+", "")
        if kind not in ("r", "w", "x", "a"):
            raise ValueError(f"invalid mode: {mode!r}")
        if kind == "r" and "+" not in mode:
            return BufferedStream(
                Stream(self, client, client.open(path), path, mode), block_size or BLOCK_BYTES
            )
        if kind != "r" and self.auto_mkdir:
            self._make_parents(path)
        if not autocommit:
            if kind in ("r", "a"):
                raise ValueError(f"a transaction replaces whole files, so it cannot open one as {mode!r}")
            draft = posixpath.join(posixpath.dirname(path), f".pfs-draft-{secrets.token_hex(8)}")
            client.create(draft, stripe_width, replicas=replicas)
            return _Draft(self, client, draft, path, mode)
        truncate = False
        if kind != "r":
            try:
                client.create(path, stripe_width, replicas=replicas)
            except FileExistsError:
                if kind == "x":
                    raise
                truncate = kind == "w"
        stream = Stream(self, client, client.open(path, "r+", truncate=truncate), path, mode)
        if kind == "a":
            stream.seek(0, os.SEEK_END)
        return stream

    def _describe(self, path: str, entry: Stat, *, follow: bool) -> dict[str, Any]:
        """In a listing a link to a directory stays a link, so that no walk goes round in circles."""
        is_link = entry.is_symlink
        if is_link:
            try:
                target = self._client.stat(path)
            except OSError as error:
                if error.errno not in (errno.ENOENT, errno.ENOTDIR, errno.ELOOP, errno.EACCES):
                    raise
            else:
                entry = target if follow or not target.is_directory else entry
        kind = "link" if entry.is_symlink else "directory" if entry.is_directory else "other"
        return {
            "name": path,
            "type": "file" if entry.is_file else kind,
            "size": entry.size,
            "islink": is_link,
            "created": entry.created,
            "mtime": entry.modified,
        } | {key: getattr(entry, key) for key in ("mode", "uid", "gid", "ino", "nlink")}

    def _only_looks_like_pattern(self, path: str) -> bool:
        return glob.has_magic(path) and self.exists(path)

    def _spelled_out(self, source: Any, target: Any, is_directory: Callable[[str], bool]) -> tuple[Any, Any]:
        """The two ends of a copy. fsspec would treat the target of `a[1]` as a directory for the matches."""
        if not (
            isinstance(source, str) and isinstance(target, str) and self._only_looks_like_pattern(source)
        ):
            return source, target
        if not source.endswith("/") and (target.endswith("/") or is_directory(target)):
            target = posixpath.join(target, posixpath.basename(source))
        return (source, target) if self.isdir(source) else ([source], [target])

    def _make_parents(self, path: str) -> None:
        if not self.exists(parent := posixpath.dirname(path)):
            with contextlib.suppress(FileExistsError):
                self.mkdir(parent)

    def _remove(self, path: str, entry: Stat, recursive: bool, levels: int | None) -> None:
        if not (entry.is_directory and recursive):
            self._client.delete(path)
            return
        if levels is None or levels > 0:
            for child in self._client.scandir(path):
                self._remove(posixpath.join(path, child.name), child, True, levels and levels - 1)
        if path != self.root_marker:
            self._client.rmdir(path)


class _Draft(Stream):
    """A file of a transaction: it has a hidden name until the transaction ends."""

    def __init__(self, fs: PfsFileSystem, client: Client, draft: str, path: str, mode: str) -> None:
        super().__init__(fs, client, client.open(draft, "r+"), path, mode)
        self._draft = draft

    def commit(self) -> None:
        self.close()
        self._client.rename(self._draft, self.path, replace="x" not in self.mode)

    def discard(self) -> None:
        with contextlib.suppress(OSError):
            self.close()
        self._client.delete(self._draft)
