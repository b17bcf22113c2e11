"""What a live snapshot costs a client, and the disk."""

import json
import shutil
import time
from pathlib import Path

from bassline.common.limits import GIB
from bassline.initiator.host.control import ask_export
from bench.peers import BASSLINE
from bench.rig import execute, free_port, listening
from bench.runner import Run
from bench.scenario import Goal, Sample, Scenario

SIZE = 50 * GIB
LOCAL, REMOTE = "A local image", "An image on a target"
PAUSE, TAKEN = "Longest wait, ms", "Space taken, MB"


def measure(run: Run) -> None:
    def trial(case: str) -> Sample:
        (pool := run.rig.dir / "pool").mkdir()
        top, create = pool / "top.qcow2", ("qemu-img", "create", "-f", "qcow2")
        # With a layer below it, so that the snapshot has to make an index.
        execute(*create, pool / "base.qcow2", SIZE)
        execute(*create, "-o", "preallocation=metadata", top, SIZE)
        execute("qemu-img", "rebase", "-u", "-F", "qcow2", "-b", "base.qcow2", top)
        source, servers = str(top), []
        if case == REMOTE:
            address = f"127.0.0.1:{(port := free_port())}"
            servers.append(
                run.rig.start("bassline-target", "serve", pool, "--listen", address, on=port)
            )
            source = f"bass://{address}/{top.name}"
        nbd, control = run.rig.socket_path(), run.rig.socket_path()
        export = "bassline", "export", source, "--socket", nbd, "--control", control
        servers.append(run.rig.start(*export, on=control))
        servers[-1].wait_until(lambda: listening(nbd))
        sample = _snapshot_under_reads(run, nbd, control)
        new = [path for path in pool.glob("top.*") if path.is_file()]
        sample[TAKEN] = sum(path.stat().st_size for path in new) / 1e6
        for server in reversed(servers):
            server.kill()
        shutil.rmtree(pool)
        return sample

    for case in LOCAL, REMOTE:
        for _ in range(run.effort.repeats):
            run.record(case, BASSLINE, trial(case))


def _snapshot_under_reads(run: Run, nbd: Path, control: Path) -> Sample:
    output = run.rig.dir / "fio.json"
    output.unlink(missing_ok=True)
    client = run.rig.start(
        *("fio", "--name=job", "--ioengine=nbd", f"--uri=nbd+unix:///?socket={nbd}"),
        *("--rw=randread", "--bs=4096", "--time_based", "--runtime=300"),
        *("--output-format=json", f"--output={output}"),
        on=None,
    )
    client.wait_until(lambda: ask_export(control, "status")["read_bytes"] > 0)
    start = time.monotonic()
    ask_export(control, "snapshot", name="frozen.qcow2")
    total = time.monotonic() - start
    client.interrupt()
    text = output.read_text()
    longest = json.loads(text[text.index("{") :])["jobs"][0]["read"]["lat_ns"]["max"]
    return {PAUSE: longest / 1e6, "total_ms": total * 1e3}


SCENARIO = Scenario(
    "A live snapshot",
    "A fully mapped disk of 50 GiB. A client reads 4 KiB at a time throughout and has nothing to "
    "flush, so its longest wait is the pause. The space is the length of the new top and of the "
    "index, which is made in full. The SVD paper has 70 ms and 6 MB.",
    measure,
    columns=[PAUSE, "total_ms", TAKEN],
    charted=[PAUSE, TAKEN],
    goals=[
        Goal(LOCAL, PAUSE, "", 20, "under", title="Pause for a snapshot, local", unit="ms"),
        Goal(REMOTE, PAUSE, "", 20, "under", title="Pause for a snapshot, on a target", unit="ms"),
        Goal(REMOTE, TAKEN, "", 2, "under", title="Space for a snapshot of 50 GiB", unit="MB"),
    ],
    order=135,
)
