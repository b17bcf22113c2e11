"""A mounted container image: walking it for the first time, and reading what is already cached."""

import os
import random
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bassline.common.limits import KIB, MIB
from bench.peers import BASSLINE
from bench.rig import NotRunError, drop_pages, execute
from bench.runner import Run
from bench.scenario import Goal, Sample, Scenario

FOLDERS, FILES = 200, 100
WALK = f"First walk of {FOLDERS * FILES:,} files"
LARGE, RANDOM, SMALL = "A large file, in order", "4 KiB at random", "Small files, read again"
EACH = "µs for each"
SQUASHFUSE, NATIVE, CACHED = "squashfuse", "Native", "Bassline, no passthrough"


def _make_tree(tree: Path, size: int) -> None:
    rng = random.Random(0)
    for number in range(FOLDERS):
        (folder := tree / f"d{number}").mkdir(parents=True)
        for index in range(FILES):
            (folder / f"file-{index}").write_bytes(rng.randbytes(rng.randrange(2 * KIB)))
    (tree / "large").write_bytes(os.urandom(size))


@contextmanager
def _mounted(run: Run, name: str, cache: str) -> Iterator[Path]:
    home = run.rig.dir
    if name == NATIVE:
        yield home / "tree"
        return
    (point := home / name).mkdir(exist_ok=True)
    argv: list[object] = ["bassline", "fs", "mount", home / "image", point]
    argv += ["--cache-dir", home / cache, *["--no-passthrough"] * (name == CACHED)]
    if name == SQUASHFUSE:  # the faster of its two programs
        argv = ["squashfuse_ll", "-f", home / "squashfs", point]
    run.rig.start(*argv, on=None).wait_until(point.is_mount)
    try:
        yield point
    finally:
        execute("umount", "--lazy", point)


def _walk(run: Run, name: str) -> Sample:
    with _mounted(run, name, f"empty{time.monotonic_ns()}") as point:
        start = time.perf_counter()
        sizes = execute("find", point, "-type", "f", "-printf", "%s\n")
        return {EACH: (time.perf_counter() - start) * 1e6 / sizes.count("\n")}


def _read(root: Path, case: str, seconds: float) -> Sample:
    """In MiB for the large file, in reads at random, and in files for the small ones."""
    buffer, rng = bytearray(MIB if case == LARGE else 4 * KIB), random.Random(0)
    with (root / "large").open("rb", buffering=0) as large:
        offsets = list(range(0, os.fstat(large.fileno()).st_size, len(buffer)))
        if case == RANDOM:
            rng.shuffle(offsets)
        paths = [f"{root}/d{number}/file-{index}" for number in range(10) for index in range(FILES)]
        count, start = 0, time.perf_counter()
        while (took := time.perf_counter() - start) < seconds or not count:
            if case == SMALL:
                for path in paths:
                    os.readv(descriptor := os.open(path, os.O_RDONLY), (buffer,))
                    os.close(descriptor)
            else:
                for offset in offsets:
                    os.preadv(large.fileno(), (buffer,), offset)
            count += len(paths if case == SMALL else offsets)
    return {EACH: took * 1e6 / count}


def measure(run: Run) -> None:
    if os.geteuid() or not os.path.exists("/dev/fuse"):
        raise NotRunError("passthrough needs root and FUSE")
    home = run.rig.dir
    _make_tree(home / "tree", min(run.effort.cache, 128 * MIB))
    execute("bassline", "fs", "build", home / "tree", home / "image")
    execute("mksquashfs", home / "tree", home / "squashfs", "-quiet", "-comp", "zstd")
    execute("sync", "--file-system", home)
    run.compare(WALK, lambda name: _walk(run, name), [BASSLINE, SQUASHFUSE])
    names = [BASSLINE, NATIVE, CACHED, SQUASHFUSE]
    roots = {name: run.rig.enter_context(_mounted(run, name, "cache")) for name in names}
    for root in roots.values():
        _read(root, LARGE, 0)
        _read(root, SMALL, 0)
    # How a file came into the page cache decides the size of its folios, and so the speed.
    for path in [home / "tree/large", *filter(Path.is_file, (home / "cache").rglob("*"))]:
        drop_pages(path)
    for root in roots.values():
        _read(root, LARGE, 0)
    for case in LARGE, RANDOM, SMALL:

        def trial(name: str, case: str = case) -> Sample:
            return _read(roots[name], case, run.effort.seconds / 5)

        run.compare(case, trial, names[:2], names[2:])


SCENARIO = Scenario(
    "A mounted image",
    "The image is a local file. The walk is `find` with a `stat` of each file, on a new mount with "
    "an empty cache folder. The reads are of cached files that are in memory, against the folder "
    "that the image was built from. The large file is read a MiB at a time. Each small file, of up "
    "to 2 KiB, is opened, read and closed.",
    measure,
    columns=[EACH],
    charted=[EACH],
    goals=[
        Goal(WALK, EACH, SQUASHFUSE, 1, "quicker", title="Time to walk an image, cold"),
        Goal(LARGE, EACH, NATIVE, 1 / 0.9 - 1, "within", title="Time to read a cached file"),
        Goal(RANDOM, EACH, NATIVE, 1 / 0.9 - 1, "within", title="The same, 4 KiB at random"),
    ],
    order=210,
)
