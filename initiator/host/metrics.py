"""An export's Prometheus metrics."""

from collections.abc import Iterator

from prometheus_client import Metric
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily

from bassline.common.errors import one_line
from bassline.initiator.host.status import Monitor

_PREFIX = "bassline_export_"
_COUNTERS = {
    "read_bytes": "Bytes that clients have read.",
    "written_bytes": "Bytes that clients have written.",
    "errors": "Requests answered with an error.",
    "cache_hits": "Reads served from the cache.",
    "cache_misses": "Reads that had to fetch.",
    "wire_sent_bytes": "Bytes sent to the target.",
    "wire_received_bytes": "Bytes received from the target.",
    "reconnects": "Recoveries from a lost connection.",
    "failovers": "Moves from one target to another.",
}
_GAUGES = {
    "clients": "Open NBD connections.",
    "dirty_bytes": "Bytes that only the cache has.",
    "unflushed_bytes": "Bytes that have left the cache but are not yet durable.",
    "pending_copies": "Blocks of an overlay that await the rest of their bytes from below.",
}
_STATES = "connected", "reconnecting", "failed", "fenced", "local"
# From 4 µs to 69 s. Powers of two fall on the edges of our own buckets, so the counts are exact.
_BOUNDS_NS = [1 << power for power in range(12, 37, 2)]


def collect(monitor: Monitor) -> Iterator[Metric]:
    figures, source = monitor.figures(), one_line(monitor.server.device.name)
    for kind, meanings in ((CounterMetricFamily, _COUNTERS), (GaugeMetricFamily, _GAUGES)):
        for key, meaning in meanings.items():
            family = kind(_PREFIX + key, meaning, labels=["source"])
            family.add_metric([source], float(figures[key]))
            yield family

    states = GaugeMetricFamily(
        _PREFIX + "state", "1 for the state now.", labels=["source", "state"]
    )
    for state in _STATES:
        states.add_metric([source, state], figures["state"] == state)
    yield states

    if "target" in figures:
        in_use = GaugeMetricFamily(
            _PREFIX + "target", "1 for the target in use.", labels=["source", "target"]
        )
        in_use.add_metric([source, str(figures["target"])], 1)
        yield in_use

    latency = HistogramMetricFamily(
        _PREFIX + "request_seconds",
        "From a request's arrival to its reply.",
        labels=["source", "op"],
    )
    for op, histogram in monitor.histograms().items():
        ranges = list(histogram.ranges())
        buckets = [
            (repr(bound / 1e9), float(sum(count for _, high, count in ranges if high <= bound)))
            for bound in _BOUNDS_NS
        ]
        latency.add_metric(
            [source, op], [*buckets, ("+Inf", histogram.count)], histogram.total_ns / 1e9
        )
    yield latency
