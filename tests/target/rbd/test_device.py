"""Zeros, holes and sizes, on the kinds of image where librbd takes other paths."""

import asyncio
import random

import pytest

from bassline.common.errors import UnsupportedError
from bassline.common.limits import KIB, MIB
from bassline.common.segments import Segments

SIZE = 3 * MIB
KINDS = {
    "mapped": [],
    "unmapped": ["--image-feature", "layering"],
    "journaled": ["--image-feature", "layering,exclusive-lock,journaling"],
    "striped": ["--stripe-unit", "16K", "--stripe-count", "3"],
}


async def check(device, model):
    assert await device.read(0, device.size) == model
    async for offset, length, hole in device.all_extents(0, device.size):
        assert not (hole and any(model[offset : offset + length]))


@pytest.mark.parametrize("kind", KINDS)
async def test_a_clone_never_shows_its_parent_through_zeros_or_hides_it_as_a_hole(
    ceph, place, store, kind
):
    rng, options = random.Random(kind), ["--object-size", "64K", *KINDS[kind]]
    ceph.run("rbd", "create", f"{place}/parent", "--size", f"{SIZE}B", *options)
    model = bytearray(rng.randbytes(2 * MIB).ljust(SIZE, b"\0"))
    async with (await store.open("parent", writable=True)).device as device:
        await device.write(0, bytes(model[: 2 * MIB]))
    ceph.run("rbd", "snap", "create", f"{place}/parent@s")
    ceph.run("rbd", "snap", "protect", f"{place}/parent@s")
    ceph.run("rbd", "clone", f"{place}/parent@s", f"{place}/v", *options)
    async with (await store.open("v", writable=True)).device as device:
        await check(device, model)
        for step in range(45):
            length = rng.choice([1, 700, 64 * KIB, 150_000, 1_100_000 if step > 35 else 3])
            offset = rng.randrange(SIZE - length) // (unit := rng.choice([1, 64 * KIB])) * unit
            if step % 3:
                model[offset : offset + length] = bytes(length)
                await device.zero(offset, length, allocate=step % 3 == 2)
            else:
                model[offset : offset + length] = data = rng.randbytes(length)
                await device.write(offset, data)
            if step == 20:
                await asyncio.to_thread(ceph.run, "rbd", "snap", "create", f"{place}/v@s")
            if step % 5 == 0:
                await check(device, model)
        for size in 2 * MIB - 1, 300_001, 77:
            await device.resize(size)
            await device.resize(SIZE)
            model[size:] = bytes(SIZE - size)
            await check(device, model)
    async with (await store.open("v", writable=False)).device as device:
        await check(device, model)
    assert ceph.export(f"{place}/v") == model


async def test_a_huge_image_is_mapped_and_emptied_without_a_visit_to_each_object(store):
    await store.create("v", size := 4 << 40)
    async with (await store.open("v", writable=True)).device as device:
        await device.write(at := 3 << 40, b"x")
        data = [extent async for extent in device.all_extents(0, size) if not extent.hole]
        assert data == [(at, 4 * MIB, False)]
        await device.zero(0, size, fast=True)
        assert await device.extents(at, MIB) == [(at, MIB, True)]


async def test_zeros_keep_their_space_only_if_asked_to(store):
    await store.create("v", 8 * MIB)
    async with (await store.open("v", writable=True)).device as device:
        with pytest.raises(UnsupportedError):
            await device.zero(0, 8 * MIB, allocate=True, fast=True)
        await device.zero(0, 8 * MIB, allocate=True)
        await device.zero(0, 4 * MIB)
        assert [extent.hole for extent in await device.extents(0, 8 * MIB)] == [True, False]


async def test_a_copy_keeps_holes(store):
    for name in "ab":
        await store.create(name, 16 * MIB)
    a, b = [(await store.open(name, writable=True)).device for name in "ab"]
    async with a, b:
        await a.write(9 * MIB, b"data")
        await b.write(MIB, b"old")
        await b.copy_from(a, 0, 0, 16 * MIB)
        assert await b.extents(0, 16 * MIB) == await a.extents(0, 16 * MIB)
        assert await b.read(0, 16 * MIB) == await a.read(0, 16 * MIB)


async def test_joining_segments_does_not_undo_a_write_between_them(store):
    await store.create("v", MIB)
    async with (await store.open("v", writable=True)).device as device:
        combs = [Segments.of((at + n, 1) for at in range(0, 9000, 1000)) for n in range(20)]
        await asyncio.gather(*(device.write_segments(comb, b"x" * 9) for comb in combs))
        assert await device.read(0, 9000) == (b"x" * 20 + bytes(980)) * 9


async def test_a_read_does_not_wait_for_a_write_of_many_segments(store):
    await store.create("v", 16 * MIB)
    async with (await store.open("v", writable=True)).device as device:
        await device.write(0, b"x")
        segments = Segments.of((at, 1) for at in range(0, 16 * MIB, 16 * KIB))
        writing = asyncio.ensure_future(device.write_segments(segments, bytes(len(segments))))
        await asyncio.sleep(0)
        await device.read(1, 1)
        assert not writing.done()
        await writing
