"""From nothing on the host to Python running in a Debian root that lies a network away."""

import os
import shutil
import sys
import tempfile
import time
from pathlib import Path

from bench.debian import debian_archive, debian_root
from bench.link import Link
from bench.peers import BASSLINE
from bench.rig import execute, free_port
from bench.runner import Run
from bench.scenario import Goal, Sample, Scenario

COLD = "Cold start of Python, 1 Gbit/s"
FIRST, WEB = "Bassline, no start list", "Bassline, over HTTP"
GZIP, ZSTD = "Download and unpack, gzip", "Download and unpack, zstd"
READY = "Root ready, ms"
_PYTHON = "/usr/bin/python3", "-c", "print('running')"


def measure(run: Run) -> None:
    rig, root = run.rig, debian_root()
    (pool := rig.dir / "pool").mkdir()
    execute("bassline", "fs", "build", root, pool / "image")
    for compression in "gzip", "zstd":
        shutil.copy(debian_archive(compression), pool / compression)
    sizes = {path.name: f"{path.stat().st_size / 1e6:.0f} MB" for path in pool.iterdir()}
    target, server, link = free_port(), free_port(), Link(rig)
    rig.start("bassline-target", "serve", pool, "--listen", f"127.0.0.1:{target}", on=target)
    rig.start(sys.executable, "-m", "bench.web_server", pool, server, on=server)
    volume, site = f"bass://127.0.0.1:{link.to(target)}", f"http://127.0.0.1:{link.to(server)}"
    run.notes.append(
        f"The link measured {link.round_trip_us:,.0f} µs and {link.mbit_s:,.0f} Mbit/s. The image "
        f"has {sizes['image']}, and the archives {sizes['gzip']} (gzip) and {sizes['zstd']} (zstd)."
    )

    # pip compiles what it installs, but not a source tree, where bytecode may be turned off.
    compiled = {"PYTHONPYCACHEPREFIX": str(rig.dir / "bytecode"), "PYTHONDONTWRITEBYTECODE": ""}

    def mount(name: str, host: Path) -> Sample:
        source, point = f"{site if name == WEB else volume}/image", host / "root"
        options = ["--cache-dir", host / "cache"]
        options += [] if name == FIRST else ["--start-list", rig.dir / "start"]
        start = time.perf_counter()
        daemon = rig.start(
            "bassline", "fs", "mount", source, point, *options, on=None, env=compiled
        )
        try:
            daemon.wait_until(lambda: os.path.ismount(point))
            return _run_python(point, start)
        finally:
            daemon.interrupt()

    def unpack(name: str, host: Path) -> Sample:
        compression = "gzip" if name == GZIP else "zstd"
        script = 'curl -sSf --noproxy "*" "$1" | tar -x "--$2" --numeric-owner -C "$3"'
        start = time.perf_counter()
        execute("sh", "-c", script, "sh", f"{site}/{compression}", compression, host / "root")
        return _run_python(host / "root", start)

    def trial(name: str) -> Sample:
        # Kept to the end: ext4 is slow to make files just after many were removed.
        ((host := Path(tempfile.mkdtemp(dir=rig.dir))) / "root").mkdir()
        execute("sync", "--file-system", host)  # or it would pay for the trial before it
        return (unpack if name in (GZIP, ZSTD) else mount)(name, host)

    trial(WEB)  # records the start list, and compiles
    run.compare(COLD, trial, [BASSLINE, FIRST, WEB, GZIP, ZSTD])


def _run_python(root: Path, start: float) -> Sample:
    ready = time.perf_counter()
    assert execute("chroot", root, *_PYTHON) == "running\n"
    return {READY: (ready - start) * 1e3, "total_ms": (time.perf_counter() - start) * 1e3}


SCENARIO = Scenario(
    "Starting a container",
    "The root is debootstrap's smallest, with python3. The clock runs from the first command on a "
    "host with an empty cache until Python has printed a line and ended. Bassline mounts the image "
    "from a target, with a start list from another host. The peers unpack an archive on arrival.",
    measure,
    columns=[READY, "total_ms"],
    charted=["total_ms"],
    goals=[Goal(COLD, "total_ms", GZIP, 5, "quicker", headline=True)],
    order=170,
)
