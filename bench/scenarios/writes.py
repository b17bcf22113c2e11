"""Small random writes, against every peer."""

from bench.fio import Job
from bench.peers import BASSLINE, ISCSI, LEGACY, NBDKIT, NBDKIT_CACHE, NULL
from bench.runner import Run
from bench.scenario import Goal, Scenario

DEEP = "512 B random writes, depth 32"
SHALLOW = "512 B random writes, depth 1"
PAGES = "4 KiB random writes, depth 32"


def measure(run: Run) -> None:
    main, legacy = run.stacks(BASSLINE, NBDKIT), run.stacks(LEGACY)
    side = run.optional_stacks(NBDKIT_CACHE, ISCSI, NULL)
    run.race(DEEP, Job("randwrite", 512, 32), main, legacy | side)
    run.race(SHALLOW, Job("randwrite", 512, 1), main, legacy | side)
    run.race(PAGES, Job("randwrite", 4096, 32), main | legacy, side)


SCENARIO = Scenario(
    "Random writes",
    "Writes all over the volume, so that most fall on pages that are not cached.",
    measure,
    columns=["iops", "flush_ms", "flushed_iops", "p99_us", "cpu_us", "peak_mib"],
    charted=["iops", "flushed_iops"],
    goals=[
        Goal(DEEP, "iops", NBDKIT, 4, headline=True),
        Goal(SHALLOW, "iops", NBDKIT, 2.5),
        Goal(PAGES, "iops", NBDKIT, 2, headline=True),
        Goal(PAGES, "iops", LEGACY, 0.97, title="Aligned 4 KiB writes, depth 32"),
    ],
    order=10,
)
