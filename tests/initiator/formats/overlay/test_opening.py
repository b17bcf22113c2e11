"""Which lower layers an overlay takes, on real files and a real target."""

import os
import shutil

import pytest

from bassline.common.errors import DeniedError, InvalidError, NotFoundError
from bassline.common.limits import MIB, OVERLAY_MAX_LAYERS
from bassline.initiator.disks.copying import copy_disk
from bassline.initiator.disks.opener import Opener
from bassline.initiator.disks.settings import Settings
from bassline.initiator.formats.overlay.commit import commit_overlay
from bassline.initiator.formats.overlay.layout import Origin, change_header
from bassline.initiator.formats.overlay.opening import create_overlay, relink_overlay
from bassline.initiator.formats.qcow2.create import Layout
from bassline.initiator.formats.qcow2.deriving import derive_image
from bassline.initiator.source import parse_source


@pytest.fixture
async def opener(lab):
    async with Opener(Settings(cache_size=8 * MIB)) as opener:
        yield opener


async def contents(opener, source):
    async with await opener.open(source, read_only=True) as device:
        return await device.read(0, device.size)


async def write(opener, source, model, offset, data):
    model[offset : offset + len(data)] = data
    async with await opener.open(source) as device:
        await device.write(offset, data)


@pytest.fixture
async def stack(lab, opener):
    """The model of top.bcow, on mid.bcow, on chain.qcow2, on base."""
    model, pool = lab.volume("base", MIB), lab.pool
    await derive_image(opener, pool / "chain.qcow2", None, Layout(), pool / "base")
    await write(opener, pool / "chain.qcow2", model, 10, b"chain")
    await create_overlay(opener, pool / "mid.bcow", pool / "chain.qcow2")
    await write(opener, pool / "mid.bcow", model, 14, b"mid")
    await create_overlay(opener, pool / "top.bcow", pool / "mid.bcow")
    await write(opener, pool / "top.bcow", model, 16, b"top")
    return model


async def test_layers_can_be_copied_moved_and_served_together(lab, opener, stack):
    shutil.copytree(lab.pool, lab.dir / "copy")
    (lab.dir / "copy").rename(lab.pool / "moved")
    assert await contents(opener, lab.pool / "moved/top.bcow") == stack
    remote = parse_source(lab.target().uri("moved/top.bcow"))
    assert await contents(opener, remote) == stack
    await create_overlay(opener, local := lab.dir / "local.bcow", remote)
    await write(opener, local, stack, 18, b"local")
    assert await contents(opener, local) == stack


async def test_one_changed_byte_at_the_bottom_is_refused(lab, opener, stack):
    with (lab.pool / "base").open("r+b") as file:
        os.pwrite(file.fileno(), bytes([stack[100_000] ^ 1]), 100_000)
    with pytest.raises(InvalidError, match=r"chain\.qcow2 has changed.*the time"):
        await opener.open(lab.pool / "top.bcow")


async def test_another_disk_with_the_same_time_is_refused_unless_forced(lab, opener):
    lab.volume("base", MIB)
    await create_overlay(opener, upper := lab.pool / "up.bcow", base := lab.pool / "base")
    times, other = base.stat(), lab.volume("base", MIB, seed=1)
    os.utime(base, ns=(times.st_atime_ns, times.st_mtime_ns))
    for attempt in opener.open(upper), relink_overlay(opener, upper):
        with pytest.raises(InvalidError, match="other data"):
            await attempt
    await relink_overlay(opener, upper, force=True)
    assert await contents(opener, upper) == other


async def test_a_lower_layer_can_be_replaced_by_its_copy_in_another_format(lab, opener, stack):
    await copy_disk(opener, lab.pool / "mid.bcow", flat := lab.dir / "flat.qcow2")
    (lab.pool / "mid.bcow").unlink()
    with pytest.raises(NotFoundError, match=r"relink \S+ --lower"):
        await opener.open(top := lab.pool / "top.bcow")
    await relink_overlay(opener, top, flat)
    assert await contents(opener, top) == stack


async def test_loops_and_too_many_layers_are_refused(lab, opener):
    model, below = lab.volume("base", 8192), lab.pool / "base"
    for number in range(OVERLAY_MAX_LAYERS):
        await create_overlay(opener, top := lab.pool / f"{number}.bcow", below)
        below = top
    assert await contents(opener, top) == model
    with pytest.raises(InvalidError, match="at most"):
        await create_overlay(opener, lab.pool / "more.bcow", top)
    with pytest.raises(InvalidError, match="come back"):
        await relink_overlay(opener, lab.pool / "0.bcow", lab.pool / "2.bcow", force=True)


async def test_an_overlay_on_a_target_names_nothing_outside_its_pool(lab, opener):
    lab.volume("base", 8192)
    shutil.copy2(lab.pool / "base", outside := lab.dir / "outside")
    await create_overlay(opener, upper := lab.pool / "up.bcow", outside)
    target = lab.target()
    for name in "../outside", str(outside), target.uri("base"), "":
        async with await opener.open_uncached(upper, read_only=False) as file:
            await change_header(file, origin=Origin(name, "raw", b""))
        with pytest.raises(DeniedError, match="inside its pool"):
            await opener.open(parse_source(target.uri("up.bcow")))


@pytest.mark.parametrize("into", [None, "new.img", "old.img", "new.qcow2"])
async def test_a_target_flattens_layers_of_different_sizes_itself(lab, opener, into):
    model, target = lab.volume("base", 8 * MIB), lab.target()
    lab.volume("old.img", 9 * MIB, seed=1)
    base, mid, top = (parse_source(target.uri(n)) for n in ("base", "mid.bcow", "top.bcow"))
    await create_overlay(opener, mid, base)
    async with await opener.open(mid) as device:
        await device.resize(6 * MIB + 512)
    await create_overlay(opener, top, mid, size=7 * MIB)
    model = model[: 6 * MIB + 512].ljust(7 * MIB, b"\0")
    await write(opener, top, model, 6 * MIB - 100, b"top" * 1000)
    if into is None:
        await commit_overlay(opener, top)
        await write(opener, mid, model, 100, os.urandom(2 * MIB))
    before = sum((session := opener.session(*base.targets)).wire_bytes)
    if into is None:
        result = await commit_overlay(opener, mid)
    else:
        await copy_disk(opener, top, result := parse_source(target.uri(into)), overwrite=True)
    assert sum(session.wire_bytes) - before < MIB
    assert await contents(opener, result) == model
