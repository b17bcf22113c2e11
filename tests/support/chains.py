"""Seeded random qcow2 chains, made by QEMU, and random requests for QEMU and for us."""

import os

from bassline.common.limits import KIB, MIB
from bassline.initiator.disks import opener
from bassline.initiator.formats.lru import LruCache
from bassline.initiator.formats.qcow2 import file, flusher, image, space, stack
from tests.support import qemu

# BASSLINE_SEEDS=0:5000 runs more than the few that every run has time for.
SEEDS = range(*map(int, os.environ.get("BASSLINE_SEEDS", "0:18").split(":")))


def cramp(monkeypatch):
    """Makes a small disk meet every limit that a large one would."""
    for module in image, opener:
        monkeypatch.setattr(module, "LruCache", lambda limit: LruCache(8 * KIB))
    monkeypatch.setattr(flusher, "_MAX_PENDING", 8)
    monkeypatch.setattr(stack, "_UNITS_PER_STEP", 512)
    monkeypatch.setattr(file, "_LEAST_GROWTH", 0)
    monkeypatch.setattr(space, "_BATCH", 50)


def random_options(rng, largest_cluster=2 * MIB):
    """For `qemu-img create`. Small clusters come often, since their tables fill up soonest."""
    cluster = min(1 << rng.choice([9, 9, 10, 12, 14, 16, *range(9, 22)]), largest_cluster)
    if rng.random() < 0.2:
        return {"cluster_size": cluster, "compat": "0.10"}
    return {
        "cluster_size": cluster,
        "refcount_bits": 1 << rng.randrange(7),
        "extended_l2": cluster >= 16 * KIB and rng.random() < 0.5,
        "lazy_refcounts": rng.random() < 0.3,
        "compression_type": rng.choice(["zlib", "zstd"]),
    }


def random_size(rng, most):
    unit = rng.choice([512, 512, most // 4])
    return rng.randint(1, most // unit) * unit


def random_range(rng, size):
    length = rng.randint(1, min(rng.choice([20, 3000, 100 * KIB, 600 * KIB, size]), size))
    offset, unit = rng.randint(0, size - length), rng.choice([1, 1, 512, 4 * KIB, 64 * KIB])
    return offset - offset % unit, length - length % unit or length


def qemu_changes(rng, path, count=6):
    """Lets QEMU write, zero and discard."""
    size, commands = size_of(path), []
    for _ in range(rng.randint(0, count)):
        verbs = [f"write -P {rng.randint(1, 255)}"] * 4 + ["write -z", "write -z -u", "discard"]
        commands.append("{} {} {}".format(rng.choice(verbs), *random_range(rng, size)))
    qemu.io(path, *commands)


def size_of(path):
    if qemu.format_of(path) == "raw":
        return path.stat().st_size
    with path.open("rb") as file:
        return int.from_bytes(file.read(32)[24:])


class RandomChain:
    """`layers` start at the base, and `snapshots` has what the top's internal ones must hold."""

    def __init__(self, rng, folder, *, most=3 * MIB, largest_cluster=2 * MIB):
        self.folder, self.layers, self.snapshots = folder, [], {}
        if rng.random() < 0.3:
            self.layers.append(folder / "base.img")
            self.top.write_bytes(rng.randbytes(rng.randint(1, most)))
        size = random_size(rng, most)
        for number in range(rng.randint(1, 4)):
            size = rng.choice([size, random_size(rng, most)])
            self.add_layer(rng, f"{number}.qcow2", size, random_options(rng, largest_cluster))

    @property
    def top(self):
        return self.layers[-1]

    def add_layer(self, rng, name, size, options):
        below = self.top if self.layers else None
        if (below is None or options.get("extended_l2")) and rng.random() < 0.3:
            options["preallocation"] = rng.choice(["metadata", "falloc"])
        path = self.folder / name
        self.layers.append(qemu.create(path, size, below and below.name, **options))
        self.options, self.snapshots = options, {}
        if "preallocation" not in options and rng.random() < 0.4:
            self._compress(rng, size, options["cluster_size"])
        qemu_changes(rng, path)
        if rng.random() < 0.3:
            self.snapshot(rng)

    def snapshot(self, rng):
        # Compressed clusters share host clusters, so their refcounts would overflow narrow ones.
        if self.options.get("refcount_bits", 16) >= 16:
            qemu.img("snapshot", "-c", name := f"s{len(self.snapshots)}", self.top)
            self.snapshots[name] = qemu.content(self.top)
            qemu_changes(rng, self.top, 3)

    def _compress(self, rng, size, cluster):
        starts = rng.sample(range(0, size, cluster), min(-(-size // cluster), 12))
        writes = [
            f"write -c -P {rng.randint(1, 255)} {at} {min(cluster, size - at)}" for at in starts
        ]
        qemu.io(self.top, *writes)
