"""One target with many initiators."""

from bassline.common.limits import MIB
from bench.fio import Job
from bench.peers import BASSLINE, NBDKIT, Stack
from bench.runner import Run
from bench.scenario import Scenario

COUNT = 16


def measure(run: Run) -> None:
    cache = max(run.effort.cache // COUNT, 4 * MIB)
    stacks = {n: Stack(run.rig, n, cache, count=COUNT, fresh=True) for n in (BASSLINE, NBDKIT)}
    run.race("512 B random writes, depth 32 each", Job("randwrite", 512, 32), {}, stacks)


SCENARIO = Scenario(
    "Sixteen initiators",
    "Sixteen front ends on one back end, each with its own volume and a sixteenth of the usual "
    "cache. Rates and memory are totals.",
    measure,
    columns=["iops", "flush_ms", "flushed_iops", "fairness", "p99_us", "cpu_us", "peak_mib"],
    charted=["iops", "flushed_iops"],
    order=120,
)
