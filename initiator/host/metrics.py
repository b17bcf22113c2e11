"""A daemon's Prometheus metrics. Where it has many disks, the label `disk` tells them apart."""

from collections.abc import Iterator
from functools import cached_property

from prometheus_client import Metric
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily
from prometheus_client.samples import Sample

from bassline.common.errors import one_line
from bassline.initiator.disks.latency import Histogram
from bassline.initiator.host.disks import Disks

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
    "handovers": "Times that a migratable volume has been let go to another export.",
}
_GAUGES = {
    "clients": "Open NBD connections.",
    "dirty_bytes": "Bytes that only the cache has.",
    "unflushed_bytes": "Bytes that have left the cache but are not yet durable.",
    "ring_bytes": "Bytes in the ring, which a restart would replay.",
    "pending_copies": "Blocks of an overlay that await the rest of their bytes from below.",
}
_STATES = "connected", "reconnecting", "failed", "fenced", "local", "standby"
# From 4 µs to 69 s. Powers of two fall on the edges of our own buckets, so the counts are exact.
_BOUNDS_NS = [1 << power for power in range(12, 37, 2)]


class _Latencies(HistogramMetricFamily):
    """Its samples are made only when the scraper's thread asks for them.

    Hundreds of disks have over ten thousand, which would hold up the event loop.
    """

    def __init__(self, labels: list[str]) -> None:
        meaning = "From a request's arrival to its reply."
        super().__init__(_PREFIX + "request_seconds", meaning, labels=labels)
        del self.samples
        self.histograms: list[tuple[list[str], Histogram]] = []

    @cached_property
    def samples(self) -> list[Sample]:  # type: ignore[override]
        family = HistogramMetricFamily(self.name, self.documentation, labels=self._labelnames)
        for which, histogram in self.histograms:
            family.add_metric(which, _buckets(histogram), histogram.total_ns / 1e9)
        return family.samples


def collect(disks: Disks) -> Iterator[Metric]:
    several = disks.only is None
    labels = ["disk", "source"] if several else ["source"]
    plain = {
        key: kind(_PREFIX + key, meaning, labels=labels)
        for kind, meanings in ((CounterMetricFamily, _COUNTERS), (GaugeMetricFamily, _GAUGES))
        for key, meaning in meanings.items()
    }
    states = GaugeMetricFamily(_PREFIX + "state", "1 for the state now.", labels=[*labels, "state"])
    in_use = GaugeMetricFamily(
        _PREFIX + "target", "1 for the target in use.", labels=[*labels, "target"]
    )
    latency = _Latencies([*labels, "op"])
    for disk in disks:
        source = one_line(str(disk.spec.source))
        which = [disk.spec.name, source] if several else [source]
        figures = disk.monitor.figures() if disk.server.is_open else {"state": "opening"}
        for state in (*_STATES, "opening") if several else _STATES:
            states.add_metric([*which, state], figures["state"] == state)
        if not disk.server.is_open:
            continue
        for key, family in plain.items():
            if key in figures:
                family.add_metric(which, float(figures[key]))
        if "target" in figures:
            in_use.add_metric([*which, str(figures["target"])], 1)
        for op, histogram in disk.monitor.histograms().items():
            latency.histograms.append(([*which, op], histogram.copy()))
    yield from (family for family in (*plain.values(), states, in_use) if family.samples)
    yield latency


def _buckets(histogram: Histogram) -> list[tuple[str, float]]:
    ranges = list(histogram.ranges()) if histogram.total_ns else []
    buckets = [
        (repr(bound / 1e9), float(sum(count for _, high, count in ranges if high <= bound)))
        for bound in _BOUNDS_NS
    ]
    return [*buckets, ("+Inf", sum(count for _, _, count in ranges))]
