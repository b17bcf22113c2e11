"""The CoFS paper's cost of building a perfect hash."""

import time
from functools import partial

from bassline.initiator.containers.image.layout import NO_FOLDER, name_key, path_digest
from bassline.initiator.containers.image.perfect import build_hash
from bench.peers import BASSLINE
from bench.runner import Run
from bench.scenario import Goal, Sample, Scenario

SECONDS, BYTES = "Both hashes, s", "Table bytes per name"
PER_FOLDER = 100


def _case(count: int) -> str:
    return f"{count:,} names"


def _trial(key_sets: list[list[bytes]], _contender: str) -> Sample:
    started = time.perf_counter()
    size = sum(len(build_hash(keys)[1]) for keys in key_sets)
    return {SECONDS: time.perf_counter() - started, BYTES: size / len(key_sets[0])}


def measure(run: Run) -> None:
    for count in 10_000, 100_000, 1_000_000:
        by_name, by_path = [], []
        for folder in range(count // PER_FOLDER):
            digest = path_digest(NO_FOLDER, b"%d" % folder)
            names = [b"%smodule-%d.py" % (b"test_" * (n % 4), n) for n in range(PER_FOLDER)]
            by_name += [name_key(folder + 1, name) for name in names]
            by_path += [digest + name for name in names]
        run.compare(_case(count), partial(_trial, [by_name, by_path]), [BASSLINE])


SCENARIO = Scenario(
    "Building an image's perfect hashes",
    "From the keys to both finished tables, by name and by path, on one core. Folders have "
    f"{PER_FOLDER} names each. The CoFS paper reports 34 s for a million names, on its machine.",
    measure,
    columns=[SECONDS, BYTES],
    charted=[SECONDS],
    goals=[Goal(_case(10**6), SECONDS, "", 2, "under", title="Hashing a million names", unit="s")],
    order=190,
)
