"""Running a scenario: contenders take turns within each repeat, and every figure is kept."""

import logging
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from bassline.initiator.disks.settings import Settings
from bench.fio import Job
from bench.peers import Stack
from bench.rig import NotRunError, Rig
from bench.scenario import Sample, Samples

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Effort:
    """Trials that a goal rests on get `repeats` and `seconds`. The others get less of both."""

    repeats: int = 3
    seconds: float = 2.0
    cache: int = Settings.cache_size

    @property
    def side_repeats(self) -> int:
        return max(1, self.repeats - 1)

    @property
    def context_repeats(self) -> int:
        """For peers that are shown beside a goal, but are no part of it."""
        return max(1, self.repeats // 2)

    @property
    def side_seconds(self) -> float:
        return self.seconds / 2

    @property
    def side_requests(self) -> int:
        """For trials of fixed work, which touch each page once and must fit in the cache."""
        return min(round(self.side_seconds * 2500), self.cache // 8192)


class Run:
    """What a scenario's `measure` is given."""

    def __init__(self, rig: Rig, effort: Effort, traces: Path | None = None) -> None:
        self.rig, self.effort, self.traces = rig, effort, traces
        self.samples: Samples = {}
        self.notes: list[str] = []

    def stacks(self, *names: str, fresh: bool = False) -> dict[str, Stack]:
        return {name: Stack(self.rig, name, self.effort.cache, fresh=fresh) for name in names}

    def optional_stacks(self, *names: str) -> dict[str, Stack]:
        """Those that this machine can run. The rest get a note."""
        stacks: dict[str, Stack] = {}
        for name in names:
            try:
                stacks |= self.stacks(name)
            except NotRunError as error:
                self.notes.append(f"Left out: {name}, as {error}.")
        return stacks

    def record(self, case: str, contender: str, sample: Sample) -> None:
        log.debug("%s: %s: %s", case, contender, sample)
        metrics = self.samples.setdefault(case, {}).setdefault(contender, {})
        for metric, value in sample.items():
            metrics.setdefault(metric, []).append(float(f"{value:.6g}"))

    def compare(
        self,
        case: str,
        trial: Callable[[str], Sample],
        main: Iterable[str] = (),
        side: Iterable[str] = (),
    ) -> None:
        """Calls `trial` with each contender's name in turn, and a different one first each time."""
        main, side = list(main), list(side)
        side_repeats = self.effort.context_repeats if main else self.effort.side_repeats
        for repeat in range(self.effort.repeats):
            names = _rotated(main, repeat)
            if repeat < side_repeats:
                names += _rotated(side, repeat)
            for name in names:
                self.record(case, name, trial(name))

    def race(self, case: str, job: Job, main: dict[str, Stack], side: dict[str, Stack]) -> None:
        """Compares contenders on a timed fio job."""

        def trial(name: str) -> Sample:
            if name in main:
                return job.timed(main[name], self.effort.seconds)
            return job.timed(side[name], self.effort.side_seconds)

        self.compare(case, trial, main, side)

    def race_to_the_disk(self, case: str, job: Job, stacks: dict[str, Stack]) -> None:
        """As race(), with the closing flush counted in the rate."""

        def trial(name: str) -> Sample:
            sample = job.timed(stacks[name], self.effort.seconds)
            return sample | {"flushed_iops": sample.get("flushed_iops", sample["iops"])}

        self.compare(case, trial, stacks)

    def sweep(self, case: str, work: Callable[[Stack], Sample], stacks: dict[str, Stack]) -> None:
        """Compares contenders on work that starts from an empty cache."""

        def trial(name: str) -> Sample:
            stacks[name].empty_cache()
            return work(stacks[name])

        self.compare(case, trial, side=stacks)


def _rotated(names: Sequence[str], steps: int) -> list[str]:
    return [names[(index + steps) % len(names)] for index in range(len(names))]
