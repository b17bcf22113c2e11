"""The target's Prometheus metrics."""

import asyncio
from collections.abc import Iterator
from weakref import WeakKeyDictionary

from prometheus_client import Metric
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

from bassline.common.eager import detach
from bassline.common.wire.frames import Op
from bassline.target.connection import Target
from bassline.target.store import Space, Store

_PREFIX = "bassline_target_"
# A store that takes longer is left out, since the other figures matter most just then.
_SPACE_SECONDS = 2.0

# One question at a time for a store, so that one that hangs does not gather threads.
_asked: WeakKeyDictionary[Store, asyncio.Future[Space]] = WeakKeyDictionary()


async def collect(target: Target) -> list[Metric]:
    return [*await _space_of(target.leases.store), *_counts_of(target)]


async def _space_of(store: Store) -> list[Metric]:
    if (answer := _asked.get(store)) is None or answer.done():
        answer = _asked[store] = detach(store.space())
    await asyncio.wait([answer], timeout=_SPACE_SECONDS)
    if not answer.done() or answer.exception() is not None:
        return []
    size, free = answer.result()
    return [
        GaugeMetricFamily(_PREFIX + "pool_size_bytes", "The size of the pool.", size),
        GaugeMetricFamily(_PREFIX + "pool_free_bytes", "The room that is left in it.", free),
    ]


def _counts_of(target: Target) -> Iterator[Metric]:
    requests = CounterMetricFamily(_PREFIX + "requests", "Requests answered.", labels=["op"])
    for op in Op:
        if Op.LIST <= op < Op.REPLY:
            requests.add_metric([op.name.lower()], target.requests[op])
    yield requests

    counts = target.counts.copy()
    for connection in target.connections:
        counts.update(received_bytes=connection.bytes_received, sent_bytes=connection.bytes_sent)
    for name, meaning in {
        "failed_requests": "Requests answered with an error.",
        "refused_logins": "Logins that were refused.",
        "received_bytes": "Bytes received from initiators.",
        "sent_bytes": "Bytes sent to initiators.",
    }.items():
        yield CounterMetricFamily(_PREFIX + name, meaning, counts[name])
    yield GaugeMetricFamily(_PREFIX + "connections", "Open connections.", len(target.connections))
    yield GaugeMetricFamily(_PREFIX + "leases", "Open volumes, by holder.", len(target.leases))
