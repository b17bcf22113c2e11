"""Chains to take snapshots of and to merge, and what must hold after a crash in either."""

import itertools
import json
import random
from pathlib import Path

from bassline.common.limits import KIB
from bassline.initiator.formats.qcow2.chain import Chain
from tests.support import qemu
from tests.support.storage import PowerLossStorage, dump

TOP = Path("top.qcow2")
SIZE = 192 * KIB
LAYOUTS = [
    {"cluster_size": 512},
    {"cluster_size": 4096},
    {"cluster_size": 4096, "compat": "0.10"},
    {"cluster_size": 16384, "extended_l2": True},
    {"cluster_size": 8192, "refcount_bits": 1},
]


def mixed_chain(folder, seed, depth=5, size=SIZE):
    """Layers that differ in size and layout, on a raw base with a hole. Gives their names."""
    rng, names = random.Random(seed), ["base.img"]
    with (folder / names[0]).open("wb") as base:
        base.write(rng.randbytes(size // 3))
        base.seek(size // 2)
        base.write(rng.randbytes(size // 2))
    for number in range(1, depth):
        last = number == depth - 1
        length = size if last else rng.choice([size, size, size // 2 + 1536, size + 20 * KIB])
        layout = LAYOUTS[(seed + number) % len(LAYOUTS)]
        names.append(TOP.name if last else f"{number}.qcow2")
        qemu.create(folder / names[-1], length, names[-2], **layout)
        edits = []
        for _ in range(5):
            offset = rng.randrange(length // 512 - 40) * 512
            how = rng.choice(["-z", f"-P {rng.randrange(1, 256)}", f"-P {number}"])
            edits.append(f"write {how} {offset} {rng.randrange(1, 40) * 512}")
        qemu.io(folder / names[-1], *edits)
    return names


def backing_names(path):
    """As QEMU sees them, from the base up."""
    layers = json.loads(qemu.img("info", "-U", "--backing-chain", "--output=json", path))
    return [Path(layer["filename"]).name for layer in reversed(layers)]


async def shown(storage, source=TOP):
    async with await Chain.open(storage, Path(source), read_only=True) as chain:
        return bytes(await chain.read(0, chain.size))


async def crashes_of(folder, work, seed=0):
    """Runs `work(chain)`, and gives the distinct sets of files that power losses could leave."""
    storage, crashes = PowerLossStorage.of(folder, seed=seed), {}

    def look():
        files = {name: bytes(data) for name, data in storage.survivors().items()}
        crashes[hash(tuple(sorted(files.items())))] = files

    async with await Chain.open(storage, TOP, read_only=False) as chain:
        storage.power.on_change = look
        await work(chain)
    look()
    assert not storage.open_devices()
    return list(crashes.values())


class Judge:
    """Has QEMU check images, each content only once."""

    def __init__(self, folder):
        self._folder, self._seen, self._numbers = folder, set(), itertools.count()

    def check(self, files, *names):
        if new := [name for name in names if hash(files[name]) not in self._seen]:
            folder = dump(files, self._folder / f"crash{next(self._numbers)}")
            for name in new:
                qemu.check(folder / name, leaks=True)
                self._seen.add(hash(files[name]))
