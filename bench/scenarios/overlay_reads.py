"""What an overlay costs a reader once its blocks are settled."""

from bassline.initiator.source import parse_source
from bench.fio import PAGE, Job
from bench.overlays import Lower, Served, create
from bench.peers import BASSLINE
from bench.runner import Run
from bench.scenario import Goal, Sample, Scenario

CASE = "4 KiB random reads of settled blocks, depth 32"
PLAIN = "Bassline, no overlay"


def measure(run: Run) -> None:
    size = run.effort.cache
    (file,) = run.rig.volumes("settled", size, fresh=True)
    lower = Lower(run.rig, file, served=True).source
    create(parse_source(upper := f"{lower}.bcow"), lower)

    def export(source: str, *flags: str) -> Served:
        options = "--cache-size", size // 4, *flags
        return Served(run.rig, size, "bassline", "export", source, *options, "--socket")

    with export(upper, "--force") as server:
        Job("randwrite", PAGE, 32).counted(server, size // PAGE)
    with export(upper, "--force") as layered, export(lower, "--read-only") as plain:
        servers = {BASSLINE: layered, PLAIN: plain}

        def trial(name: str) -> Sample:
            return Job("randread", PAGE, 32).timed(servers[name], run.effort.side_seconds)

        run.compare(CASE, trial, servers)


SCENARIO = Scenario(
    "Reads through an overlay",
    "Both layers are on one target. Every block of the overlay has been written, in random order, "
    "and the disk is four times the cache.",
    measure,
    columns=["iops", "p99_us", "cpu_us"],
    charted=["iops"],
    goals=[Goal(CASE, "iops", PLAIN, 0.9)],
    order=142,
)
