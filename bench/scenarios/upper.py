"""The first write to a large file of a container's image, which overlayfs answers with a copy."""

import os
import shutil
import tempfile
import time
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from bassline.common.errors import BasslineError
from bassline.common.limits import GIB, KIB
from bench.peers import BASSLINE
from bench.rig import NotRunError, execute
from bench.runner import Run
from bench.scenario import Goal, Sample, Scenario

CASE = "One byte into a 1 GiB file"
KERNEL, USERSPACE = "overlayfs", "fuse-overlayfs"
WRITE, SYNC, STORED = "Open, write and close, ms", "Then fsync, ms", "Upper grows by, KiB"


def _mount(run: Run, name: str, lower: Path, image: Path, folder: Path, stack: ExitStack) -> None:
    point, upper = folder / "root", folder / "upper"
    layers = f"lowerdir={lower},upperdir={upper},workdir={folder / 'work'}"
    if name == KERNEL:
        try:
            execute("mount", "-t", "overlay", "-o", layers, "overlay", point)
        except BasslineError as error:
            raise NotRunError(f"overlayfs cannot be mounted in {folder.parent}") from error
    else:
        options = "--cache-dir", folder / "cache", "--upper", upper
        ours = "bassline", "fs", "mount", image, point, *options
        theirs = USERSPACE, "-f", "-o", layers, point
        daemon = run.rig.start(*(ours if name == BASSLINE else theirs), on=None)
        stack.callback(daemon.kill)
        daemon.wait_until(point.is_mount)
    stack.callback(execute, "umount", point)


def _stored(folder: Path) -> int:
    return sum(path.lstat().st_blocks * 512 for path in folder.rglob("*"))


def _trial(run: Run, file: Path, image: Path, name: str) -> Sample:
    with ExitStack() as stack:
        folder = Path(tempfile.mkdtemp(dir=run.rig.dir))
        stack.callback(shutil.rmtree, folder)
        for part in "root", "upper", "work":
            (folder / part).mkdir()
        _mount(run, name, file.parent, image, folder, stack)
        path, before = folder / "root" / file.name, _stored(folder / "upper")
        began = time.perf_counter()
        with path.open("r+b", 0) as opened:
            os.pwrite(opened.fileno(), b"x", GIB // 2 + 1)
        written = time.perf_counter()
        with path.open("r+b", 0) as opened:
            os.fsync(opened.fileno())
        synced = time.perf_counter()
        stored = (_stored(folder / "upper") - before) / KIB
    return {WRITE: (written - began) * 1e3, SYNC: (synced - written) * 1e3, STORED: stored}


def measure(run: Run) -> None:
    if os.geteuid() or not os.path.exists("/dev/fuse"):
        raise NotRunError("it needs root and /dev/fuse")
    (file,) = run.rig.volumes("upper", GIB)
    execute("bassline", "fs", "build", file.parent, image := run.rig.dir / "image")
    run.compare(CASE, partial(_trial, run, file, image), [BASSLINE, KERNEL], [USERSPACE])


SCENARIO = Scenario(
    "The first write to a container's file",
    "Each trial has a new mount and an empty upper, on the disk that holds the lower layer. The "
    "peers' lower file is in the page cache. Bassline's cache folder is empty.",
    measure,
    columns=[WRITE, SYNC, STORED],
    charted=[WRITE],
    goals=[
        Goal(CASE, WRITE, KERNEL, 100, "quicker", title="First write to a 1 GiB file of an image")
    ],
    order=175,
)
