"""The target's Prometheus metrics."""

from collections.abc import Iterator

from prometheus_client import Metric
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

from bassline.common.wire.frames import Op
from bassline.target.connection import Target

_PREFIX = "bassline_target_"


def collect(target: Target) -> Iterator[Metric]:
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
