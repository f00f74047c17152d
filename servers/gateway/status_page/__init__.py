"""The read-only status page: three fixed files, and the JSON that its script asks for."""

import contextlib
import errno
from collections.abc import AsyncIterator, Iterator
from importlib.resources import files
from urllib.parse import parse_qs

import msgspec
import trio

from pfsfuse.client.metadata.permissions import User
from pfsfuse.config import Config
from pfsfuse.monitoring.holders import inspect_file
from pfsfuse.monitoring.overview import Meter, overview
from pfsfuse.protocol.messages.status import GetStatus
from pfsfuse.rpc.channel import Channel
from pfsfuse.rpc.message_sets import METADATA
from pfsfuse.servers.gateway.errors import HttpError
from pfsfuse.servers.gateway.exchange import Exchange

_TIMEOUT_S = 4.0
_FRESH_S = 0.9  # However many people watch, the cluster is asked at most so often.
_MAX_QUERY_BYTES = 3 * 4096
_FILES = {
    b"/status/": ("index.html", "text/html"),
    b"/status/page.css": ("page.css", "text/css"),
    b"/status/page.js": ("page.js", "text/javascript"),
}
_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:;"
    " base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
)


class StatusPage:
    def __init__(self, config: Config, channel: Channel, user: User) -> None:
        self._config, self._channel, self._user = config, channel, user
        self._meter = Meter()
        self._asking = trio.Lock()
        self._cluster, self._fresh_until = b"", 0.0

    @staticmethod
    def covers(raw_path: bytes) -> bool:
        return raw_path.split(b"/")[:2] == [b"", b"status"]

    async def answer(self, exchange: Exchange) -> None:
        path = exchange.raw_path
        if exchange.method not in ("GET", "HEAD"):
            raise HttpError(405, "the status page is read-only", {"allow": "GET, HEAD"})
        if path == b"/status":
            await exchange.answer(308, {"location": "status/"})
        elif path in _FILES:
            name, kind = _FILES[path]
            headers = {"content-type": f"{kind}; charset=utf-8", "content-security-policy": _POLICY}
            await exchange.answer(200, headers, (files(__name__) / name).read_bytes())
        elif path in (b"/status/cluster", b"/status/file"):
            with self._within_timeout():
                body = await (self._file(exchange.query) if path.endswith(b"file") else self._overview())
            await exchange.answer(200, {"content-type": "application/json"}, body)
        else:
            raise HttpError(404, "the status page is at /status/")

    @contextlib.contextmanager
    def _within_timeout(self) -> Iterator[None]:
        with trio.move_on_after(_TIMEOUT_S) as wait:
            yield
        if wait.cancelled_caught:
            raise HttpError(503, self._channel.describe_unreachable())

    async def _overview(self) -> bytes:
        async with self._asking:
            if trio.current_time() >= self._fresh_until:
                status = await self._channel.call(GetStatus())
                cluster = msgspec.to_builtins(overview(self._config, status))
                self._cluster = msgspec.json.encode(cluster | {"rates": self._meter.activity(status)})
                self._fresh_until = trio.current_time() + _FRESH_S
            return self._cluster

    async def _file(self, query: bytes) -> bytes:
        if len(query) > _MAX_QUERY_BYTES:
            raise HttpError.from_errno(errno.ENAMETOOLONG)
        # Latin-1 maps bytes to characters one for one, so a name that is not UTF-8 survives.
        paths = parse_qs(query.decode("latin-1"), encoding="latin-1").get("path")
        if not paths:
            raise HttpError(400, "name a file, as in ?path=/a/b")
        return msgspec.json.encode(await inspect_file(self._channel, paths[0].encode("latin-1"), self._user))


@contextlib.asynccontextmanager
async def open_status_page(config: Config, user: User) -> AsyncIterator[StatusPage]:
    """Asks the cluster nothing while nobody looks."""
    servers = [(server.name, server.address) for server in config.metadata_servers]
    channel = Channel(config, servers, METADATA, 2 * _TIMEOUT_S)
    async with trio.open_nursery() as nursery:
        nursery.start_soon(channel.run)
        yield StatusPage(config, channel, user)
        channel.close()
