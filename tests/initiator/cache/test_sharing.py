"""Clones of one base on one Opener, by what they make the target send."""

import asyncio
import os
import random
from contextlib import AsyncExitStack

import pytest

from bassline.common.eager import detach
from bassline.common.errors import FencedError, LinkError
from bassline.common.limits import KIB, MIB, WINDOW_BYTES
from bassline.initiator.cache import fetch
from bassline.initiator.disks.opener import Opener
from bassline.initiator.disks.settings import Settings
from bassline.initiator.formats.overlay.opening import create_overlay
from bassline.initiator.formats.qcow2 import image
from bassline.initiator.formats.qcow2.create import Layout, create_image
from bassline.initiator.formats.qcow2.header import Link
from bassline.initiator.formats.qcow2.merge import Order, merge
from bassline.initiator.formats.qcow2.snapshot import take_snapshot
from bassline.target.folder import FolderStore
from tests.support import qemu
from tests.support.served import served

SIZE = MIB + 512
BASE = random.Random(0).randbytes(SIZE)
TABLES = 64 * KIB


class Host:
    def __init__(self, stack, target, opener):
        self._stack, self.target, self.opener = stack, target, opener
        self.session = opener.session(target.address)

    async def clone(self, name, base="base.img"):
        source = self.target.source(name)
        if name.endswith(".bcow"):
            await create_overlay(self.opener, source, self.target.source(base))
        else:
            await create_image(
                self.opener, source, SIZE, Layout(), Link(base, qemu.format_of(base))
            )
        self._stack.push_async_callback((disk := await self.opener.open(source)).abandon)
        return disk

    async def cost_of_reading(self, *disks, expected=BASE):
        """The bytes that arrive while they are all read at once."""
        before = self.session.wire_bytes[1]
        for data in await asyncio.gather(*(detach(disk.read(0, SIZE)) for disk in disks)):
            qemu.assert_same(data, expected)
        return self.session.wire_bytes[1] - before


@pytest.fixture
async def host(tmp_path):
    (tmp_path / "base.img").write_bytes(BASE)
    async with AsyncExitStack() as stack:
        target = await stack.enter_async_context(served(FolderStore(tmp_path)))
        yield Host(stack, target, await stack.enter_async_context(Opener(Settings())))


@pytest.mark.parametrize("base", ["base.img", "base.qcow2"])
async def test_images_and_overlays_fetch_their_base_once_even_all_at_once(host, tmp_path, base):
    qemu.img("convert", "-O", "qcow2", tmp_path / "base.img", tmp_path / "base.qcow2")
    clones = [await host.clone(name, base) for name in ("a.qcow2", "b.qcow2", "c.bcow", "d.bcow")]
    assert SIZE - 2 * TABLES < await host.cost_of_reading(*clones) < SIZE + TABLES
    assert await host.cost_of_reading(await host.clone("late.qcow2", base)) < TABLES


async def test_a_clones_writes_are_its_own_and_their_clusters_are_filled_on_the_target(host):
    one, two, three = [await host.clone(name) for name in ("a.qcow2", "b.bcow", "c.qcow2")]
    before = sum(host.session.wire_bytes)
    for disk in one, two:
        await disk.write(70_000, b"mine")
        await disk.flush()
    assert sum(host.session.wire_bytes) - before < 32 * KIB
    await host.cost_of_reading(one, two, expected=BASE[:70_000] + b"mine" + BASE[70_004:])
    await host.cost_of_reading(three)


async def test_the_pages_outlast_a_snapshot_a_merge_and_all_users_but_the_last(host):
    one, two = await host.clone("a.qcow2"), await host.clone("b.qcow2")
    await host.cost_of_reading(one)
    await take_snapshot(one, "frozen.qcow2", patience=10)
    assert await host.cost_of_reading(one, two) < TABLES
    await merge(one, Order(), patience=10)
    await one.close()
    assert await host.cost_of_reading(two) < TABLES
    await two.close()
    assert not host.opener._memory.files._files
    assert await host.cost_of_reading(await host.clone("c.qcow2")) >= SIZE


async def test_a_fetch_that_another_clone_waits_for_may_end_with_its_own(host):
    one, two = await host.clone("a.qcow2"), await host.clone("b.qcow2")
    for disk in one, two:
        await disk.read(SIZE - 1, 1)  # which reads its tables
    first, second = (detach(disk.read(0, 4096)) for disk in (one, two))
    await one.abandon()
    await asyncio.gather(first, return_exceptions=True)
    assert await second == BASE[:4096]


async def test_a_clone_that_hangs_does_not_keep_the_base_from_the_others(host, monkeypatch):
    monkeypatch.setattr(fetch, "_OTHERS_SECONDS", 0.01)
    one, two = await host.clone("a.qcow2"), await host.clone("b.qcow2")
    for disk in one, two:
        await disk.read(SIZE - 1, 1)
    # As if its own file hung with all the requests that the disk may have in flight.
    window = host.opener._windows[host.session].share_of(one.storage._disk)
    await window.take(WINDOW_BYTES // 2)
    first, second = (detach(disk.read(0, 4096)) for disk in (one, two))
    try:
        assert await asyncio.wait_for(second, 5) == BASE[:4096]
        assert not first.done()
    finally:
        window.give(WINDOW_BYTES // 2)
    assert await first == BASE[:4096]


async def test_a_base_that_is_replaced_under_its_name_has_pages_of_its_own(host, tmp_path):
    old = await host.clone("a.qcow2")
    await old.read(0, SIZE // 2)
    (new_file := tmp_path / "new").write_bytes(BASE[::-1])
    os.replace(new_file, tmp_path / "base.img")
    await host.cost_of_reading(await host.clone("b.qcow2"), expected=BASE[::-1])
    await host.cost_of_reading(old)


@pytest.mark.parametrize("name", ["a.qcow2", "a.bcow"])
async def test_clones_go_on_after_a_reconnect_and_are_fenced_by_a_writer(host, name):
    clones = [await host.clone(name), await host.clone("b.qcow2")]
    await host.cost_of_reading(*clones)
    (await host.session.connect()).abort(LinkError("cut"))
    assert await host.cost_of_reading(*clones) < SIZE + TABLES
    source = host.target.source("base.img")
    async with Opener(Settings()) as other, await other.open(source, force=True) as base:
        await base.write(0, b"new")
    for clone in clones:
        with pytest.raises(FencedError):
            await clone.read(0, 3)
    await host.cost_of_reading(await host.clone("c.qcow2"), expected=b"new" + BASE[3:])


async def test_a_compressed_base_is_inflated_once(host, tmp_path, monkeypatch):
    (tmp_path / "base.img").write_bytes(text := (b"text" * SIZE)[:SIZE])
    qemu.img("convert", "-c", "-O", "qcow2", tmp_path / "base.img", tmp_path / "base.qcow2")
    await host.cost_of_reading(await host.clone("a.qcow2", "base.qcow2"), expected=text)
    monkeypatch.delattr(image, "_inflate_zlib")
    await host.cost_of_reading(await host.clone("b.qcow2", "base.qcow2"), expected=text)
