"""What it gains to send many pages' bytes in one request."""

from functools import partial

from bench.fio import PAGE, Job
from bench.peers import BASSLINE, UNMERGED
from bench.runner import Run
from bench.scenario import Scenario


def measure(run: Run) -> None:
    stacks = run.stacks(BASSLINE, UNMERGED)
    pages = min(4 * run.effort.side_requests, run.effort.cache // PAGE // 2)
    for size in 256, 2048:
        work = partial(Job.holed(size, 32).counted, requests=pages)
        run.sweep(f"{size} B", work, stacks)


SCENARIO = Scenario(
    "Merging on and off",
    "Holed writes at depth 32. With merging off, write-back sends one request for each page "
    "(the paper's Figure 7).",
    measure,
    columns=["flushed_iops", "flush_ms", "wire_bytes", "cpu_us"],
    charted=["flushed_iops", "cpu_us"],
    order=100,
)
