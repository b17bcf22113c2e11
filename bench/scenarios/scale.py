"""Whether a request costs more when everything is larger."""

from bassline.common.limits import MIB
from bench.fio import Job
from bench.peers import BASSLINE, Stack
from bench.runner import Run
from bench.scenario import Goal, Scenario

CASE = "512 B random writes, depth 32"
USUAL, LARGE = "the usual size", "ten times the size"


def measure(run: Run) -> None:
    stacks = {
        name: Stack(run.rig, BASSLINE, factor * run.effort.cache, fresh=factor > 1)
        for name, factor in ((USUAL, 1), (LARGE, 10))
    }
    for stack in stacks.values():
        Job("randread", MIB // 16, 32).counted(stack, 16 * stack.cache // MIB)
    run.race(CASE, Job("randwrite", 512, 32), stacks, {})


SCENARIO = Scenario(
    "Ten times the cache and volume",
    "Both caches are filled first. The cost is the CPU time of export and target together, the "
    "closing flush included.",
    measure,
    columns=["cpu_us", "iops", "flush_ms", "peak_mib"],
    charted=["cpu_us", "iops"],
    goals=[
        Goal(
            CASE,
            "cpu_us",
            USUAL,
            0.2,
            "within",
            LARGE,
            "CPU per request, ten times the cache and volume",
        )
    ],
    order=70,
)
