"""qcow2 chains of any depth, and the servers that export them."""

import os
import random
import shutil
import time
from pathlib import Path

import uvloop

from bassline.common.limits import KIB
from bassline.initiator.disks.opener import Opener
from bassline.initiator.disks.settings import Settings
from bassline.initiator.formats.qcow2.chain import Chain
from bassline.initiator.formats.qcow2.create import Layout, create_image
from bassline.initiator.formats.qcow2.header import Link
from bassline.initiator.formats.qcow2.stack import relink
from bench.peers import Stack
from bench.rig import Rig, execute

QEMU = "qemu-nbd"
CLUSTER = 64 * KIB


def build_chain(folder: Path, size: int, depth: int) -> Path:
    """The paper's disk: nine tenths full, spread evenly over the layers. Gives the top."""
    rng, noise = random.Random(0), os.urandom(2 * CLUSTER)
    owned: list[list[int]] = [[] for _ in range(depth)]
    for offset in range(0, size, CLUSTER):
        if (dice := rng.random()) < 0.9:
            owned[int(dice / 0.9 * depth)].append(offset)
    paths = [folder / f"{number}.qcow2" for number in range(depth)]

    async def build() -> None:
        async with Opener(Settings(cache="none")) as opener:
            await create_image(opener, blank := folder / "blank", size, Layout())
            for number, path in enumerate(paths):
                shutil.copy(blank, path)
                # It is linked afterwards, or each layer would open all those below it.
                async with await Chain.open(opener, path, read_only=False) as layer:
                    for offset in owned[number]:
                        await layer.write(offset, noise[offset // CLUSTER % CLUSTER :][:CLUSTER])
                    if number:
                        await layer.stack.finish()
                        link = Link(paths[number - 1].name, "qcow2")
                        await relink(layer.stack.view.file.device, link)

    folder.mkdir()
    uvloop.run(build())
    return paths[-1]


class Exported(Stack):
    """One server of a local image, for as long as a `with` lasts."""

    def __init__(self, rig: Rig, name: str, image: Path, size: int, cache: int) -> None:
        path = rig.socket_path()
        argv: tuple[object, ...]
        if name == QEMU:
            # Its table cache is large enough by default to map the whole of each layer.
            argv = QEMU, "--format=qcow2", "--persistent", "--shared=0"
        else:
            argv = "bassline", "export", "--cache-size", cache
        self.size, self.uris = size, [f"nbd+unix:///?socket={path}"]
        start = time.monotonic()
        self._backs = []
        self._fronts = [rig.start(*argv, "--read-only", "--socket", path, image, on=path)]
        execute("qemu-io", "--format=raw", "--read-only", "-c", "read 0 512", *self.uris)
        self.open_seconds = time.monotonic() - start

    def wire_bytes(self) -> int:
        return 0

    def __enter__(self) -> "Exported":
        return self

    def __exit__(self, *_: object) -> None:
        self._fronts[0].kill()
