"""The worst case for writes that do not wait: every page is read afterwards."""

from functools import partial

from bench.fio import PAGE, Job
from bench.peers import BASSLINE, LEGACY, Stack
from bench.runner import Run
from bench.scenario import Sample, Scenario

WRITING, READING = "Writing, ms", "Reading, ms"


def _write_then_read(size: int, pages: int, stack: Stack) -> Sample:
    writing = Job.holed(size).counted(stack, pages)["total_ms"]
    reading = Job("read", PAGE).counted(stack, pages)["total_ms"]
    return {WRITING: writing, READING: reading, "total_ms": writing + reading}


def measure(run: Run) -> None:
    stacks = run.stacks(BASSLINE, LEGACY)
    for size in 512, 2048, 4096:
        run.sweep(f"{size} B", partial(_write_then_read, size, run.effort.side_requests), stacks)


SCENARIO = Scenario(
    "Read after write",
    "Holed writes from an empty cache and a flush, and then a read of each of those pages, all at "
    "depth 1 (the paper's Figure 12).",
    measure,
    columns=[WRITING, READING, "total_ms"],
    charted=[WRITING, READING, "total_ms"],
    order=90,
)
