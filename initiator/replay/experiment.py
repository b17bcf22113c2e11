"""A replay from start to end: prepare the volume, play, flush, verify and report.

Every run starts alike. Its volume is emptied and filled anew, its cache and connection are new, and
where the volume's file is ours to reach, the kernel has been told to drop it from memory.
"""

import os
import shutil
import tempfile
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, asynccontextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from time import perf_counter
from typing import Any, NamedTuple

from bassline.common.device import Device
from bassline.common.eager import Job, detach, run_all
from bassline.common.errors import InvalidError, UnsupportedError, quoted, trying_to
from bassline.common.limits import MAX_TRACE_FILL
from bassline.common.segments import chunks
from bassline.common.sizes import format_size
from bassline.initiator.cache.pages import PAGE
from bassline.initiator.disks.embedded import embedded_target
from bassline.initiator.disks.latency import Histogram
from bassline.initiator.disks.opener import Opener
from bassline.initiator.disks.settings import Settings
from bassline.initiator.replay.content import PIECE, Model, Noise
from bassline.initiator.replay.player import Player
from bassline.initiator.replay.records import FLUSH, READ, TRIM, WRITE
from bassline.initiator.replay.scratch import scratch_file, scratch_folder
from bassline.initiator.replay.survey import Survey
from bassline.initiator.replay.text import Progress
from bassline.initiator.replay.trace import Trace
from bassline.initiator.source import RemoteSource, Source

Report = dict[str, Any]
Stages = Callable[[str], AbstractContextManager[Progress]]

PERCENTILES = {"p50": 0.5, "p90": 0.9, "p99": 0.99, "p999": 0.999}
_AT_ONCE = 16


@dataclass(frozen=True, kw_only=True)
class Plan:
    depth: int = 1
    timing: bool = False
    verify: bool = False
    compare: bool = False


class _Volume(NamedTuple):
    source: Source
    file: Path | None
    secret: bytes | None = None
    fill_limit: int = MAX_TRACE_FILL


async def replay_trace(
    trace: Trace, source: Source | None, settings: Settings, plan: Plan, stages: Stages
) -> Report:
    """Overwrites `source`, or uses a scratch target. `stages` gives a progress bar for a title."""
    if plan.timing and not trace.timed:
        raise InvalidError("this trace has no times; leave out --timing, or record it with times")
    baseline = replace(settings, legacy=True) if plan.compare else None
    with trying_to(f"use {scratch_folder()} for scratch files"), scratch_file() as needed:
        with scratch_file() as touched, stages("surveying") as progress:
            survey = Survey(trace, touched, needed, progress)
        async with _volume(source, trace.layout.size) as volume:
            experiment = _Experiment(trace, survey, volume, plan, stages)
            report = await experiment.run(settings)
            if baseline:
                report["legacy"] = await experiment.run(baseline)
            return report


@asynccontextmanager
async def _volume(source: Source | None, size: int) -> AsyncIterator[_Volume]:
    if source is not None:
        yield _Volume(source, source if isinstance(source, Path) else None)
        return
    with tempfile.TemporaryDirectory(prefix="bassline-replay-", dir=scratch_folder()) as pool:
        with (file := Path(pool, "scratch")).open("wb") as empty:
            empty.truncate(size)
        limit = min(MAX_TRACE_FILL, shutil.disk_usage(pool).free // 4)
        async with embedded_target(Path(pool)) as target:
            yield _Volume(RemoteSource((target.address,), file.name), file, target.secret, limit)


@dataclass
class _Experiment:
    trace: Trace
    survey: Survey
    volume: _Volume
    plan: Plan
    stages: Stages

    async def run(self, settings: Settings) -> Report:
        uncached = replace(settings, cache="none", legacy=False)
        with ExitStack() as stack:
            model = Model(stack.enter_context(scratch_file())) if self.plan.verify else None
            async with self._open(uncached) as device:
                filled = await self._prepare(device, model)
            self._chill()
            async with self._open(settings) as device:
                figures = await self._play(device, model, settings.legacy)
            if model:
                async with self._open(uncached) as device:
                    await self._read_back(device, model)
        counts, writes = self.trace.counts, self.trace.counts[WRITE] or 1
        return {
            "format": self.trace.format,
            "reads": counts[READ],
            "writes": counts[WRITE],
            "flushes": counts[FLUSH],
            "trims": counts[TRIM],
            "read_bytes": self.trace.bytes[READ],
            "written_bytes": self.trace.bytes[WRITE],
            "files": len(self.trace.layout.spaces),
            "volume_bytes": self.trace.layout.size,
            "unfilled_bytes": self.survey.needed_bytes - filled,
            "partial_write_share": self.survey.partial / writes,
            "partial_uncached_write_share": self.survey.partial_uncached / writes,
            **figures,
            "verified_bytes": model.checked_bytes if model else None,
        }

    @asynccontextmanager
    async def _open(self, settings: Settings) -> AsyncIterator[Device]:
        async with Opener(settings, secret=self.volume.secret) as opener:
            device = await opener.open(self.volume.source)
            try:
                yield device
            except BaseException:
                await device.abandon()  # what it holds is noise, and not worth a wait
                raise
            await device.close()

    async def _prepare(self, device: Device, model: Model | None) -> int:
        """Puts data where the trace expects some, since a hole is cheaper to read."""
        if device.size < (size := self.trace.layout.size):
            raise InvalidError(
                f"the trace needs {format_size(size)} and {device.name} has "
                f"{format_size(device.size)}; "
                f"run `bassline volume resize {quoted(device.name)} {quoted(size)}`"
            )
        with suppress(UnsupportedError):
            await detach(device.zero(0, size, fast=True))
        noise, filled = Noise(), 0
        total = min(self.survey.needed_bytes, self.volume.fill_limit)

        def writes(progress: Progress) -> Iterator[Job[None]]:
            nonlocal filled
            for needed in self.survey.needed():
                for offset, length in chunks(*needed, PIECE):
                    if filled + length > total:
                        return
                    data = noise.take(length)
                    if model:
                        model.write(offset, data)
                    progress(filled := filled + length, total)
                    yield device.write(offset, data)

        with self.stages("filling") as progress:
            await run_all(writes(progress), _AT_ONCE)
        return filled

    def _chill(self) -> None:
        if self.volume.file is not None:
            with suppress(OSError), self.volume.file.open("rb") as file:
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)

    async def _play(self, device: Device, model: Model | None, legacy: bool) -> Report:
        player, before = Player(device, Noise(), model), device.figures()
        with self.stages("replaying with --legacy" if legacy else "replaying") as progress:
            began = perf_counter()
            await player.play(self.trace, self.plan.depth, self.plan.timing, progress)
            played = perf_counter()
            await detach(device.flush())
            flushed = perf_counter()
        after = device.figures()
        wire = {
            key: int(after.get(key, 0)) - int(before.get(key, 0))
            for key in ("wire_sent_bytes", "wire_received_bytes")
        }
        kinds = {"read": READ, "write": WRITE, "flush": FLUSH}
        return {
            "seconds": round(flushed - began, 6),
            "closing_flush_seconds": round(flushed - played, 6),
            "latency_us": {name: _summary(player.latencies[kind]) for name, kind in kinds.items()},
            "wire_bytes": sum(wire.values()),
            **wire,
        }

    async def _read_back(self, device: Device, model: Model) -> None:
        async def check(offset: int, length: int) -> None:
            model.check(offset, await device.read(offset, length), "after the closing flush")

        def checks(progress: Progress) -> Iterator[Job[None]]:
            total = sum(self.trace.counts)
            for done, (_, kind, offset, length) in enumerate(self.trace):
                if kind == WRITE:
                    progress(done, total)
                    # Whole pages, since a partial write must have left its neighbours alone.
                    start, end = offset - offset % PAGE, offset + length + -(offset + length) % PAGE
                    yield from (check(*piece) for piece in chunks(start, end - start, PIECE))

        with self.stages("verifying") as progress:
            await run_all(checks(progress), _AT_ONCE)


def _summary(histogram: Histogram) -> dict[str, float | None]:
    if not (count := histogram.count):
        return dict.fromkeys(("mean", *PERCENTILES))
    times = {key: histogram.percentile(share) for key, share in PERCENTILES.items()}
    return {
        key: round(ns / 1000, 2)
        for key, ns in {"mean": histogram.total_ns / count, **times}.items()
    }
