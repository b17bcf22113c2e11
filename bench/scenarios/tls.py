"""What encryption between the two ends costs."""

from bassline.common.limits import MIB
from bench.fio import PAGE, Job
from bench.peers import BASSLINE, BASSLINE_TLS, NBDKIT_TLS
from bench.runner import Run
from bench.scenario import Goal, Scenario

JOBS = {
    "1 MiB sequential reads, depth 8": Job("read", MIB, 8),
    "1 MiB sequential writes, depth 8": Job("write", MIB, 8),
    "4 KiB random reads, depth 1": Job("randread", PAGE),
}


def measure(run: Run) -> None:
    stacks = run.stacks(BASSLINE_TLS, NBDKIT_TLS, BASSLINE)
    for case, job in JOBS.items():
        run.race_to_the_disk(case, job, stacks)


SCENARIO = Scenario(
    "With TLS",
    "TLS between the front end and the back end, with each program's default ciphers.",
    measure,
    columns=["flushed_iops", "cpu_us"],
    charted=["flushed_iops"],
    goals=[Goal(case, "flushed_iops", NBDKIT_TLS, 1, ours=BASSLINE_TLS) for case in JOBS],
    order=36,
)
