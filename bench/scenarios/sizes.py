"""The paper's sweep of write sizes, random and with holes."""

from functools import partial

from bench.fio import Job
from bench.peers import BASSLINE, LEGACY
from bench.runner import Run
from bench.scenario import Scenario

SIZES = 256, 512, 1024, 2048, 4096


def measure(run: Run) -> None:
    stacks = run.stacks(BASSLINE, LEGACY)
    jobs = {f"Random, {size} B": Job("randwrite", size) for size in SIZES}
    jobs |= {f"Holed, {size} B": Job.holed(size) for size in SIZES[::2]}
    for case, job in jobs.items():
        run.sweep(case, partial(job.counted, requests=run.effort.side_requests), stacks)


SCENARIO = Scenario(
    "Write sizes",
    "A fixed number of writes at depth 1, from an empty cache. Holed writes cover the start of "
    "each page in turn (the paper's Figures 9, 10 and 13).",
    measure,
    columns=["iops", "flush_ms", "flushed_iops", "wire_bytes", "cpu_us"],
    charted=["flushed_iops", "wire_bytes", "cpu_us"],
    order=80,
)
