"""The BAOverlay paper's write-once case: what the first write to a block waits for."""

import json
import os
from functools import partial

from bassline.common.limits import GIB, MIB
from bench.overlays import RIVALS, Layered, Lower
from bench.peers import BASSLINE
from bench.rig import execute
from bench.runner import Run
from bench.scenario import Goal, Sample, Scenario
from bench.slow_target import DELAY_MS

CASE = "One byte into each of 64 blocks"
MEDIAN, LONGEST = "Median wait, µs", "Longest wait, µs"
SMALL, LARGE, SLOW = "16 MiB", "1 TiB", f"{DELAY_MS} ms a read"
WRITES = 64


def on(server: str, lower: str) -> str:
    return f"{server}, on {lower}"


def _trial(run: Run, contenders: dict[str, tuple[str, Lower]], name: str) -> Sample:
    with Layered(run.rig, *contenders[name], run.effort.cache) as server:
        text = execute(
            *("fio", "--name=job", "--ioengine=nbd", f"--uri={server.uris[0]}", "--bs=1"),
            *(f"--rw=write:{server.size // WRITES - 1}", f"--io_size={WRITES}"),
            *("--lat_percentiles=1", "--output-format=json"),
        )
    waits = json.loads(text[text.index("{") :])["jobs"][0]["write"]["lat_ns"]
    return {MEDIAN: waits["percentile"]["50.000000"] / 1e3, LONGEST: waits["max"] / 1e3}


def measure(run: Run) -> None:
    (small,), (large,) = (run.rig.volumes(n, 16 * MIB, fresh=True) for n in ("small", "large"))
    with large.open("r+b") as file:
        file.truncate(1024 * GIB)
        for offset in range(0, 1024 * GIB, 1024 * GIB // WRITES):
            os.pwrite(file.fileno(), os.urandom(65536), offset)
        os.fsync(file.fileno())
    lowers = {
        SMALL: Lower(run.rig, small, served=True),
        LARGE: Lower(run.rig, large, served=True),
        SLOW: Lower(run.rig, small, served=True, slow=True),
    }
    contenders = {on(s, key): (s, lowers[key]) for s in (BASSLINE, *RIVALS) for key in lowers}
    main = [on(BASSLINE, key) for key in lowers]
    side = [name for name in contenders if name not in main]
    run.compare(CASE, partial(_trial, run, contenders), main, side)


_BASE, _ON_LARGE, _ON_SLOW = (on(BASSLINE, lower) for lower in (SMALL, LARGE, SLOW))

SCENARIO = Scenario(
    "The first write to an overlay",
    "A new local upper layer on a lower layer that a back end serves. The writes come one at a "
    "time and are spread evenly over the disk. The 1 TiB layer is sparse, with data wherever they "
    "land. The slow one is the 16 MiB layer behind a back end that delays each read.",
    measure,
    columns=[MEDIAN, LONGEST],
    charted=[MEDIAN],
    goals=[
        Goal(CASE, MEDIAN, _BASE, 25, "above", _ON_LARGE, "First write, large lower", unit="µs"),
        Goal(CASE, MEDIAN, _BASE, 25, "above", _ON_SLOW, "First write, slow lower", unit="µs"),
    ],
    order=140,
)
