"""Partial writes when the target must fetch the rest of each page from its disk."""

from bench.fio import Job
from bench.peers import BASSLINE, LEGACY, NBDKIT, Stack
from bench.rig import drop_pages
from bench.runner import Run
from bench.scenario import Sample, Scenario


def measure(run: Run) -> None:
    def work(stack: Stack) -> Sample:
        drop_pages(stack.volumes[0])
        return Job("randwrite", 512).counted(stack, run.effort.side_requests)

    stacks = run.stacks(BASSLINE, LEGACY, NBDKIT)
    for stack in stacks.values():
        run.rig.callback(stack.volumes[0].unlink)  # so that no later scenario finds it cold
    run.sweep("512 B random writes, depth 1", work, stacks)


SCENARIO = Scenario(
    "A cold target",
    "Before each trial the cache is emptied, and the volume is dropped from the target's page "
    "cache (the paper's Figure 9).",
    measure,
    columns=["iops", "flush_ms", "flushed_iops", "p99_us", "cpu_us"],
    charted=["iops", "flushed_iops"],
    order=110,
)
