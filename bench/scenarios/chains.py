"""Whether a long qcow2 chain reads like a short one."""

import resource

from bassline.common.limits import MIB
from bench.chains import QEMU, Exported, build_chain
from bench.fio import Job
from bench.peers import BASSLINE
from bench.rig import execute
from bench.runner import Run
from bench.scenario import Goal, Sample, Scenario

CASE = "4 KiB random reads, 32 at a time"
OPEN = "Time to open, s"
DEPTHS = 1, 50, 500, 1000
UNINDEXED = "Bassline with no index"


def at(server: str, depth: int) -> str:
    return f"{server}, depth {depth:,}"


FLAT, DEEP = at(BASSLINE, 1), at(BASSLINE, 1000)


def measure(run: Run) -> None:
    size, cache = 4 * run.effort.cache, max(run.effort.cache // 8, 4 * MIB)
    most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))  # for qemu-nbd, which inherits it
    tops = {depth: build_chain(run.rig.dir / str(depth), size, depth) for depth in DEPTHS}
    # An index goes by the top's name, so a second name has none.
    (bare := tops[1000].with_name("bare.qcow2")).hardlink_to(tops[1000])
    for top in tops.values():
        execute("bassline", "image", "index", top)
    contenders = {at(s, depth): (s, tops[depth]) for s in (BASSLINE, QEMU) for depth in DEPTHS}
    contenders[at(UNINDEXED, 1000)] = BASSLINE, bare
    main = [FLAT, DEEP, at(QEMU, 1)]

    def trial(name: str) -> Sample:
        with Exported(run.rig, *contenders[name], size, cache) as server:
            sample = Job("randread", 4096, 32).timed(server, run.effort.seconds)
            return sample | {OPEN: server.open_seconds}

    run.compare(CASE, trial, main, [name for name in contenders if name not in main])


SCENARIO = Scenario(
    "Long qcow2 chains",
    "A local disk that is nine tenths full, with its clusters spread evenly over the layers (as in "
    "the SVD paper). Each trial starts a new read-only server, so it includes reading the tables. "
    "Bassline has an eighth of its usual cache. The time to open runs to the first read's answer.",
    measure,
    columns=["iops", "p99_us", "cpu_us", "peak_mib", OPEN],
    charted=["iops", "peak_mib", OPEN],
    goals=[
        Goal(CASE, "iops", FLAT, 0.85, "times", DEEP, "Random reads, 1,000 qcow2 layers", True),
        Goal(CASE, "peak_mib", FLAT, 16, "above", DEEP, "Memory, 1,000 qcow2 layers", unit="MiB"),
        Goal(CASE, OPEN, FLAT, 0.5, "above", DEEP, "Time to open, 1,000 qcow2 layers", unit="s"),
        Goal(CASE, "iops", at(QEMU, 1), 1, "times", FLAT, "Random reads, one local qcow2 image"),
    ],
    order=130,
)
