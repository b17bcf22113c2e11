"""The BAOverlay paper's write-many and read-after-write cases."""

from collections.abc import Callable
from functools import partial

from bench.chains import CLUSTER
from bench.fio import PAGE, Job
from bench.overlays import RIVALS, Layered, Lower
from bench.peers import BASSLINE
from bench.runner import Run
from bench.scenario import Goal, Sample, Scenario

SIZE = 410
DEEP = "410 B first writes, depth 32"
SHALLOW = "410 B first writes, depth 1"
LOCAL = "410 B first writes, depth 32, local lower layer"
APART = "410 B first writes 64 KiB apart, depth 32"
READS = "Reads after, per s"
BEST = "The best peer"


def _trial(run: Run, lower: Lower, depth: int, name: str) -> Sample:
    blocks = lower.size // PAGE // (16 if depth == 1 else 8)
    with Layered(run.rig, name, lower, run.effort.cache) as server:
        sample = Job.holed(SIZE, depth).counted(server, blocks)
        reads = Job("randread", PAGE, depth, blocks * PAGE).counted(server, blocks // 5)
    return sample | {READS: reads["iops"]}


def _trial_apart(run: Run, lower: Lower, name: str) -> Sample:
    with Layered(run.rig, name, lower, run.effort.cache) as server:
        return Job(f"write:{CLUSTER - SIZE}", SIZE, 32).counted(server, lower.size // CLUSTER)


def measure(run: Run) -> None:
    (file,) = run.rig.volumes("lower", run.effort.cache)
    served, local = Lower(run.rig, file, served=True), Lower(run.rig, file)
    trials: dict[str, Callable[[str], Sample]] = {
        SHALLOW: partial(_trial, run, served, 1),
        DEEP: partial(_trial, run, served, 32),
        LOCAL: partial(_trial, run, local, 32),
        APART: partial(_trial_apart, run, served),
    }
    for case, trial in trials.items():
        run.compare(case, trial, (BASSLINE, *RIVALS))
        for rates in zip(*(run.samples[case][name]["iops"] for name in RIVALS), strict=True):
            run.record(case, BEST, {"iops": max(rates)})


SCENARIO = Scenario(
    "Many writes to an overlay",
    "A new local upper layer on a lower layer that a back end serves, unless the case says "
    "otherwise. The start of each 4 KiB block is written in turn, and after a flush a fifth of "
    "those blocks are read at random. Bassline's copies run meanwhile, and nothing holds them "
    "back. Plain qcow2 copies 64 KiB at once, so only in the last case is every write a first one "
    "for it too. nbdkit's cow filter keeps nothing past its own end, and so has nothing to flush.",
    measure,
    columns=["iops", "flush_ms", "flushed_iops", "p99_us", READS],
    charted=["iops", READS],
    goals=[
        Goal(case, "iops", BEST, bound)
        for case, bound in {SHALLOW: 1.5, DEEP: 1.5, LOCAL: 2, APART: 2}.items()
    ],
    order=141,
)
