"""What an overlay on a target costs the network and the disk."""

import random

import pytest

from bassline.common.limits import MIB
from bassline.initiator import Settings
from bassline.initiator.disks.opener import Opener
from bassline.initiator.formats.overlay import copier
from bassline.initiator.formats.overlay.device import Overlay
from bassline.initiator.formats.overlay.layout import PAGE, format_overlay
from bassline.target.folder import FolderStore
from tests.support import qemu
from tests.support.overlays import ORIGIN, patched
from tests.support.served import served

SIZE = 16 * MIB


@pytest.mark.parametrize("over", ["raw", "qcow2", "overlay"])
async def test_a_first_write_and_its_copy_cost_little_more_than_its_bytes(
    over, tmp_path, monkeypatch
):
    monkeypatch.setattr(copier, "_SLOW_SECONDS", 3600)
    rng = random.Random(1)
    (tmp_path / "base.img").write_bytes(base := rng.randbytes(SIZE))
    writes = [(block * PAGE + 100, rng.randbytes(410)) for block in rng.sample(range(4096), 1000)]
    async with served(FolderStore(tmp_path)) as target, Opener(Settings()) as opener:

        async def open_file(name, read_only):
            source = target.source(name)
            return opener.cached(await opener.open_uncached(source, read_only=read_only))

        async def new_overlay(name, lower):
            (tmp_path / name).touch()
            await format_overlay(upper := await open_file(name, False), SIZE, "multi", ORIGIN)
            return await Overlay.open(upper, lower)

        if over == "qcow2":
            qemu.io(qemu.create(tmp_path / "lower.qcow2", SIZE, "base.img"), "write -P 7 1M 2M")
            base = patched(base, (MIB, b"\7" * 2 * MIB))
            lower = await opener.open(target.source("lower.qcow2"), read_only=True)
        else:
            lower = await open_file("base.img", True)
        if over == "overlay":
            async with await new_overlay("middle", lower) as middle:
                await middle.write(MIB + 2000, b"\7" * 2 * MIB)
            base = patched(base, (MIB + 2000, b"\7" * 2 * MIB))
            lower = await Overlay.open(
                await open_file("middle", True), await open_file("base.img", True)
            )
        async with await new_overlay("upper", lower) as overlay:
            before = sum(opener.session(target.address).wire_bytes)
            for write in writes:
                await overlay.write(*write)
            await overlay.flush()
            await overlay.settle()
            cost = (sum(opener.session(target.address).wire_bytes) - before) / 1000
            assert cost < 600
            assert (tmp_path / "upper").stat().st_size < 5500 * 1024
            assert await overlay.read(0, SIZE) == patched(base, *writes)
