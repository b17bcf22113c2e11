"""What a disk says about itself."""

import asyncio
from collections import deque

from bassline.initiator.disks.latency import Histogram
from bassline.initiator.disks.settings import Settings
from bassline.initiator.host.nbd.server import NbdServer

# "Recent" means this many seconds, or one more.
_RECENT_SECONDS = 5
_PERCENTILES = {"p50_us": 0.5, "p90_us": 0.9, "p99_us": 0.99, "p999_us": 0.999}
# What a stack without a cache, a target or an overlay does not count.
_ZEROS = dict.fromkeys(
    (
        "dirty_bytes",
        "unflushed_bytes",
        "pending_copies",
        "cache_hits",
        "cache_misses",
        "wire_sent_bytes",
        "wire_received_bytes",
        "reconnects",
        "failovers",
    ),
    0,
)
_EMPTY = Histogram()


class Monitor:
    """It needs sample() once a second, to tell the recent from the total."""

    def __init__(self, server: NbdServer, settings: Settings) -> None:
        self.server, self._settings = server, settings
        self._loop = asyncio.get_running_loop()
        self._started = self._loop.time()
        self._samples: deque[tuple[float, dict[str, Histogram]]] = deque(maxlen=_RECENT_SECONDS + 1)
        self._samples.append((self._started, dict.fromkeys(self.histograms(), _EMPTY)))

    def histograms(self) -> dict[str, Histogram]:
        activity = self.server.activity
        return {
            "read": activity.reads,
            "write": activity.writes,
            "flush": activity.flushes,
            "other": activity.others,
        }

    def figures(self) -> dict[str, int | float | str]:
        device, activity = self.server.device, self.server.activity
        return {
            "size": device.size,
            "clients": len(self.server.connections),
            "read_bytes": activity.read_bytes,
            "written_bytes": activity.written_bytes,
            "errors": activity.errors,
            **_ZEROS,
            **device.figures(),
        }

    def brief(self) -> dict[str, object]:
        """The part of report() that is cheap enough to take from every disk each second."""
        figures, now = self.figures(), self._loop.time()
        hits, misses = int(figures["cache_hits"]), int(figures["cache_misses"])
        then, earlier = self._samples[0]
        recent = {
            op: _EMPTY if total.total_ns == earlier[op].total_ns else total.since(earlier[op])
            for op, total in self.histograms().items()
        }
        return {
            "target": None,
            **figures,
            "hit_rate": hits / (hits + misses) if hits + misses else None,
            "recent": {op: _summary(histogram, now - then) for op, histogram in recent.items()},
        }

    def report(self) -> dict[str, object]:
        uptime = self._loop.time() - self._started
        return {
            "source": self.server.device.name,
            "read_only": self.server.device.read_only,
            "cache": self._settings.cache,
            "cache_size": self._settings.cache_size,
            "uptime_seconds": round(uptime, 3),
            **self.brief(),
            "total": {op: _summary(total, uptime) for op, total in self.histograms().items()},
        }

    def sample(self) -> None:
        """Copies only the histograms that have changed, so an idle disk costs next to nothing."""
        last = self._samples[-1][1]
        copies = {
            op: last[op] if histogram.total_ns == last[op].total_ns else histogram.copy()
            for op, histogram in self.histograms().items()
        }
        self._samples.append((self._loop.time(), copies))


def _summary(histogram: Histogram, seconds: float) -> dict[str, float | None]:
    count = histogram.count if histogram.total_ns else 0
    return {
        "requests": count,
        "iops": round(count / max(seconds, 0.001), 1),
        **{
            key: round(histogram.percentile(share) / 1000, 1) if count else None
            for key, share in _PERCENTILES.items()
        },
    }
