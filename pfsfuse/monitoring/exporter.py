"""/metrics and /health. They are answered by the process's own event loop, so a stuck one stays silent."""

import contextlib
import logging
import socket
from collections.abc import Callable, Iterable, Iterator

import h11
import trio
from prometheus_client import PROCESS_COLLECTOR, generate_latest
from prometheus_client.metrics_core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.metrics_core import Metric as Family
from prometheus_client.registry import Collector

from pfsfuse.monitoring.metrics import Metric, Reading

log = logging.getLogger(__name__)
MAX_CONNECTIONS = 32
MAX_REQUEST_BYTES = 16_384
EXCHANGE_S = 10.0
TEXT = "text/plain; charset=utf-8"
EXPOSITION = "text/plain; version=0.0.4; charset=utf-8"


async def export(listening: socket.socket, read: Callable[[], Reading]) -> None:
    exchanges: dict[trio.CancelScope, None] = {}

    async def serve(stream: trio.SocketStream, scope: trio.CancelScope) -> None:
        with stream.socket, scope, contextlib.suppress(trio.BrokenResourceError, h11.RemoteProtocolError):
            await _exchange(stream, read)
        exchanges.pop(scope, None)

    listener = trio.SocketListener(trio.socket.from_stdlib_socket(listening))
    async with listener, trio.open_nursery() as nursery:
        while True:
            try:
                stream = await listener.accept()
            except OSError as error:
                log.warning("cannot accept a request for metrics: %s", error.strerror)
                await trio.sleep(1)
                continue
            if len(exchanges) >= MAX_CONNECTIONS:  # the oldest makes room, so idle connections block nobody
                oldest = next(iter(exchanges))
                del exchanges[oldest]
                oldest.cancel()
            scope = trio.move_on_at(trio.current_time() + EXCHANGE_S)
            exchanges[scope] = None
            nursery.start_soon(serve, stream, scope)


async def _exchange(stream: trio.SocketStream, read: Callable[[], Reading]) -> None:
    connection = h11.Connection(h11.SERVER, MAX_REQUEST_BYTES)
    while (request := connection.next_event()) is h11.NEED_DATA:
        connection.receive_data(await stream.receive_some(MAX_REQUEST_BYTES))
    if not isinstance(request, h11.Request):
        return
    try:
        status, content_type, body = _answer(request, read)
    except Exception as error:  # being watched must never end a server or a mount
        log.error("cannot take the metrics: %s", error, exc_info=not isinstance(error, OSError))
        status, content_type, body = 500, TEXT, b"cannot take the metrics; see the log\n"
    headers = {"content-type": content_type, "content-length": str(len(body)), "connection": "close"}
    head = connection.send(
        h11.Response(status_code=status, headers=[*headers.items(), ("allow", "GET, HEAD")])
    )
    await stream.send_all(head if request.method == b"HEAD" else head + body)


def _answer(request: h11.Request, read: Callable[[], Reading]) -> tuple[int, str, bytes]:
    path = request.target.partition(b"?")[0]
    if path not in (b"/metrics", b"/health"):
        return 404, TEXT, b"there are /metrics and /health\n"
    if request.method not in (b"GET", b"HEAD"):
        return 405, TEXT, b"only GET and HEAD\n"
    metrics, problems = read()
    if path == b"/health":
        return 503 if problems else 200, TEXT, "".join(f"{line}\n" for line in problems or ["ok"]).encode()
    metrics.append(Metric("problems", "How many lines /health complains of", len(problems)))
    return 200, EXPOSITION, generate_latest(_Families(metrics))


class _Families(Collector):
    def __init__(self, metrics: Iterable[Metric]) -> None:
        self._metrics = metrics

    def collect(self) -> Iterator[Family]:
        families: dict[str, CounterMetricFamily | GaugeMetricFamily] = {}
        for name, meaning, value, labels in self._metrics:
            if name not in families:
                kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
                families[name] = kind(f"pfsfuse_{name}", meaning, labels=list(labels))
            families[name].add_metric(list(labels.values()), value)
        yield from families.values()
        yield from PROCESS_COLLECTOR.collect()
