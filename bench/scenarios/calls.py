"""The length of the request path, which unlike its time is the same on any machine."""

import sys
from functools import partial
from pathlib import Path

from bassline.common.limits import GIB
from bench.counted import calls_in
from bench.peers import BASSLINE
from bench.rig import Rig, execute, free_port
from bench.runner import Run
from bench.scenario import Goal, Sample, Scenario

EXPORT, TARGET, BOTH = "Calls in the export", "Calls in the target", "Python calls"
_CASES = {
    "An uncached 4 KiB read": ("--rw=randread",),
    "A 4 KiB write and its flush": ("--rw=randwrite", "--fsync=1"),
}
# fio touches no block twice in a run, and the runs have too few to meet each other's often.
_REQUESTS = 1000


def _start(rig: Rig, module: str, *argv: object, on: int | Path) -> Path:
    counter = rig.dir / f"{module}.calls"
    rig.start(sys.executable, "-m", "bench.counted", counter, module, *argv, on=on)
    return counter


def _trial(socket: Path, counters: list[Path], job: tuple[str, ...], _contender: str) -> Sample:
    before = list(map(calls_in, counters))
    options = "--ioengine=nbd", "--bs=4k", "--refill_buffers", "--randrepeat=0", *job
    uri = f"--uri=nbd+unix:///?socket={socket}"
    execute("fio", *options, "--name=job", uri, f"--io_size={_REQUESTS * 4}k")
    export, target = ((calls_in(c) - n) / _REQUESTS for c, n in zip(counters, before, strict=True))
    return {EXPORT: export, TARGET: target, BOTH: export + target}


def measure(run: Run) -> None:
    rig, port, socket = run.rig, free_port(), run.rig.socket_path()
    (volume,) = rig.volumes(BASSLINE, min(4 * run.effort.cache, GIB))
    address = f"127.0.0.1:{port}"
    target = _start(rig, "bassline.target", "serve", volume.parent, "--listen", address, on=port)
    source = f"bass://{address}/{volume.name}"
    export = _start(rig, "bassline.initiator", "export", source, "--socket", socket, on=socket)
    for case, job in _CASES.items():
        run.compare(case, partial(_trial, socket, [export, target], job), [BASSLINE])


SCENARIO = Scenario(
    "Python calls for one request",
    f"The mean over {_REQUESTS:,} requests at depth 1 on a raw volume, counted with "
    "`sys.setprofile` in all threads. A coroutine counts each time that it is resumed, "
    "and the turns spent polling do not.",
    measure,
    columns=[EXPORT, TARGET, BOTH],
    charted=[BOTH],
    goals=[
        Goal(case, BOTH, "", bound, "under", unit="calls")
        for case, bound in zip(_CASES, (40, 80), strict=True)
    ],
    order=25,
)
