"""The API for programs that block: each method is AsyncClient's, run in the client's thread."""

import errno
import functools
import os
import threading
from collections.abc import Awaitable, Callable
from multiprocessing.util import Finalize
from typing import AnyStr, Concatenate, ParamSpec, Self, TypeVar

from pfsfuse.api.arguments import PathName
from pfsfuse.api.asynchronous import AsyncClient
from pfsfuse.api.calls.base import disconnected
from pfsfuse.api.calls.watch import AsyncWatch
from pfsfuse.api.client_thread import ClientThread
from pfsfuse.api.results import Event
from pfsfuse.config import Config, load_config
from pfsfuse.errors import fail

P = ParamSpec("P")
T = TypeVar("T")


def _blocking(
    method: Callable[Concatenate[AsyncClient, P], Awaitable[T]],
) -> Callable[Concatenate["Client", P], T]:
    @functools.wraps(method)
    def call(self: "Client", /, *args: P.args, **kwargs: P.kwargs) -> T:
        return self._own_thread().call(lambda client: method(client, *args, **kwargs))

    return call


class Client:
    """One client of a cluster, with a cache and tokens of its own. Any number of threads may share it.

    In a forked child it connects anew, without the parent's descriptors.
    """

    def __init__(self, config: Config) -> None:
        self._config = config
        self._is_connected = True
        # By process id. A parent's thread is kept, as collecting it would tamper with the parent's sockets.
        self._threads: dict[int, ClientThread] = {}
        self._connecting: dict[int, threading.Lock] = {}
        self._own_thread()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.disconnect()

    def disconnect(self) -> None:
        """Close every descriptor and leave the cluster. Raises if a write or a change was lost."""
        self._is_connected = False
        if thread := self._threads.get(os.getpid()):
            thread.stop()

    create = _blocking(AsyncClient.create)
    open = _blocking(AsyncClient.open)
    read = _blocking(AsyncClient.read)
    write = _blocking(AsyncClient.write)
    append = _blocking(AsyncClient.append)
    seek = _blocking(AsyncClient.seek)
    truncate = _blocking(AsyncClient.truncate)
    fsync = _blocking(AsyncClient.fsync)
    fstat = _blocking(AsyncClient.fstat)
    close = _blocking(AsyncClient.close)
    delete = _blocking(AsyncClient.delete)
    mkdir = _blocking(AsyncClient.mkdir)
    rmdir = _blocking(AsyncClient.rmdir)
    scandir = _blocking(AsyncClient.scandir)
    rename = _blocking(AsyncClient.rename)
    link = _blocking(AsyncClient.link)
    symlink = _blocking(AsyncClient.symlink)
    stat = _blocking(AsyncClient.stat)
    lstat = _blocking(AsyncClient.lstat)
    chmod = _blocking(AsyncClient.chmod)
    chown = _blocking(AsyncClient.chown)
    utime = _blocking(AsyncClient.utime)
    getxattr = _blocking(AsyncClient.getxattr)
    setxattr = _blocking(AsyncClient.setxattr)
    listxattr = _blocking(AsyncClient.listxattr)
    removexattr = _blocking(AsyncClient.removexattr)
    create_snapshot = _blocking(AsyncClient.create_snapshot)
    delete_snapshot = _blocking(AsyncClient.delete_snapshot)
    list_snapshots = _blocking(AsyncClient.list_snapshots)
    schedule_snapshots = _blocking(AsyncClient.schedule_snapshots)
    snapshot_schedule = _blocking(AsyncClient.snapshot_schedule)
    clone = _blocking(AsyncClient.clone)
    set_quota = _blocking(AsyncClient.set_quota)
    remove_quota = _blocking(AsyncClient.remove_quota)
    list_quotas = _blocking(AsyncClient.list_quotas)
    counters = _blocking(AsyncClient.counters)

    def watch(self, path: PathName, since: str | None = None, *, timeout: float | None = None) -> "Watch":
        """An iterator over the changes below a directory, from now on or after the cursor `since`.

        With a `timeout`, a loop over it ends when no event has come for that many seconds.
        """
        return Watch(self, self._own_thread().call(lambda client: client.watch(path, since, timeout=timeout)))

    # Written out, since `_blocking` cannot carry a type variable.
    def listdir(self, path: AnyStr | os.PathLike[AnyStr]) -> list[AnyStr]:
        """The names in a directory, in byte order."""
        return self._own_thread().call(lambda client: client.listdir(path))

    def readlink(self, path: AnyStr | os.PathLike[AnyStr]) -> AnyStr:
        """The target of a symbolic link."""
        return self._own_thread().call(lambda client: client.readlink(path))

    def _own_thread(self) -> ClientThread:
        if not self._is_connected:
            raise disconnected()
        if (pid := os.getpid()) not in self._threads:
            with self._connecting.setdefault(pid, threading.Lock()):
                if pid not in self._threads:
                    thread = self._threads[pid] = ClientThread(self._config)
                    # Unlike atexit, this also runs when a child of `multiprocessing` ends.
                    Finalize(self, thread.stop, exitpriority=0)
        return self._threads[pid]


class Watch:
    """The changes below one directory. After a timeout or an error, another loop over it goes on where the
    last one ended. It follows the directory through renames."""

    def __init__(self, client: Client, watch: AsyncWatch) -> None:
        self._client, self._watch, self._pid = client, watch, os.getpid()

    @property
    def cursor(self) -> str:
        """Pass it as `since`, to any client, to go on after the events that were returned so far."""
        return self._watch.cursor

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Event:
        if self._pid != os.getpid():
            raise fail(errno.EBADF, "a watch does not outlive a fork; start another from its cursor")
        while not (event := self._watch._take()):
            if not self._client._own_thread().call(lambda _: self._watch._fill()):
                raise StopIteration
        return event


def connect(config: str | os.PathLike[str], **client_keys: object) -> Client:
    """Join the cluster of a configuration file. `client_keys`, such as cache_size="8MiB", override it.

    The client disconnects at the end of a `with`, when it is collected, or when the program ends.
    """
    return Client(load_config(config, client_keys))
