"""A qcow2 image on a storage node, with the format handled on the compute host."""

from bassline.common.limits import MIB
from bench.fio import PAGE, Job
from bench.peers import BASSLINE_QCOW2, QEMU_QCOW2
from bench.runner import Run
from bench.scenario import Goal, Scenario
from bench.scenarios.waits import COMMIT, JOBS, MIX, READ

SECTORS = "512 B random writes, depth 32"
READS = "4 KiB random reads, depth 32"
LARGE = "1 MiB sequential writes, depth 8"
QUEUED = {
    SECTORS: Job("randwrite", 512, 32),
    READS: Job("randread", PAGE, 32),
    LARGE: Job("write", MIB, 8),
}
BOUNDS = {READ: 0.9, COMMIT: 0.9, MIX: 1.1, SECTORS: 3, READS: 2, LARGE: 1}


def measure(run: Run) -> None:
    stacks = run.stacks(BASSLINE_QCOW2, QEMU_QCOW2)
    for case, job in (JOBS | QUEUED).items():
        run.race_to_the_disk(case, job, stacks)


SCENARIO = Scenario(
    "A qcow2 image on a target",
    "One fully allocated image. qemu-nbd reads it from nbdkit's `file` plugin.",
    measure,
    columns=["flushed_iops", "cpu_us"],
    charted=["flushed_iops"],
    goals=[
        Goal(case, "flushed_iops", QEMU_QCOW2, bound, ours=BASSLINE_QCOW2)
        for case, bound in BOUNDS.items()
    ],
    order=35,
)
