"""What every Device promises."""

import asyncio
import itertools

import pytest

from bassline.common.errors import DeniedError, InvalidError
from bassline.common.limits import KIB, MIB
from bassline.common.segments import Segments
from tests.support.batches import read_all, write_all
from tests.support.memory import MemoryDevice
from tests.support.model import churn

# Not a whole number of pages or sectors.
SIZE = MIB + 4096 + 123
RANGES = [(0, 1), (4095, 2), (511, 514), (8192, 4096), (12345, 70000), (SIZE - 200, 200)]


async def contents(device):
    return bytes(await device.read(0, device.size))


async def reopened(kind, device, name="v"):
    await device.close()
    return await contents(await kind.open(name, read_only=True))


async def test_reads_at_any_offset_and_length(kind):
    device, model = await kind.make("v", SIZE)
    assert device.size == SIZE
    for offset, length in RANGES:
        assert await device.read(offset, length) == model[offset : offset + length]


async def test_a_write_changes_its_own_bytes_only_and_survives_closing(kind):
    device, model = await kind.make("v", SIZE)
    for number, (offset, length) in enumerate(RANGES):
        model[offset : offset + length] = data = bytes([number]) * length
        await device.write(offset, data)
        assert await device.read(offset, length) == data
    assert await contents(device) == model
    assert await reopened(kind, device) == model


async def test_segments_are_written_and_read_like_single_requests(kind):
    device, model = await kind.make("v", SIZE)
    segments = Segments.of([(3, 5), (9, 1), (10, 4090), (8192, 8192), (SIZE - 7, 7)])
    data = bytes(itertools.islice(itertools.cycle(range(251)), segments.total))
    await device.write_segments(segments, data)
    for offset, part in segments.with_data(data):
        model[offset : offset + len(part)] = part
    assert await device.read_segments(segments) == data
    backwards = Segments.of([(9000, 10), (0, 20), (5, 5)])
    assert await device.read_segments(backwards) == model[9000:9010] + model[:20] + model[5:10]
    assert await reopened(kind, device) == model


async def test_each_request_of_a_batch_is_answered_once_whatever_their_order(kind):
    device, model = await kind.make("v", SIZE)
    writes = [(offset, bytes([offset % 250 + 1]) * length) for offset, length in RANGES[::-1]]
    await write_all(device, writes)
    for offset, data in writes:
        model[offset : offset + len(data)] = data
    ranges = [*RANGES, (MIB // 2, 300 * KIB), (4000, 200), *RANGES[:2]]
    assert await read_all(device, ranges) == [model[at : at + size] for at, size in ranges]
    assert await reopened(kind, device) == model


async def test_a_batch_is_refused_out_of_bounds_on_a_read_only_device_and_after_closing(kind):
    device, model = await kind.make("v", SIZE)
    for ranges in [(SIZE - 1, 2)], [(0, 1), (SIZE, 1)]:
        with pytest.raises(InvalidError):
            await read_all(device, ranges)
        with pytest.raises(InvalidError):
            await write_all(device, [(offset, bytes(length)) for offset, length in ranges])
    await device.close()
    with pytest.raises(InvalidError):
        await read_all(device, [(0, 1)])
    with pytest.raises(InvalidError):
        await write_all(device, [(0, b"x")])
    reader = await kind.open("v", read_only=True)
    with pytest.raises(DeniedError):
        await write_all(reader, [(0, b"x")])
    assert await contents(reader) == model


async def test_segments_that_overlap_or_do_not_match_their_data_are_refused(kind):
    device, model = await kind.make("v", SIZE)
    for pairs, size in (([(0, 4), (3, 4)], 8), ([(9, 1), (0, 1)], 2), ([(0, 4)], 5)):
        with pytest.raises(InvalidError):
            await device.write_segments(Segments.of(pairs), bytes(size))
    assert await contents(device) == model


async def test_more_segments_than_fit_a_frame(kind):
    device, model = await kind.make("v", 128 * KIB)
    segments = Segments.of((offset, 1) for offset in range(0, 40000, 2))
    await device.write_segments(segments, b"x" * 20000)
    model[:40000:2] = b"x" * 20000
    assert await device.read_segments(segments) == b"x" * 20000
    assert await reopened(kind, device) == model


async def test_a_request_larger_than_any_frame_or_cache(kind):
    device, model = await kind.make("v", 6 * MIB)
    model[77 : 77 + 5 * MIB] = data = bytes(model[: 5 * MIB])
    await device.write(77, data)
    assert await contents(device) == model


@pytest.mark.parametrize("allocate", [False, True])
async def test_zero_covers_exactly_its_range_even_over_unflushed_writes(kind, allocate):
    device, model = await kind.make("v", SIZE)
    for offset, length in RANGES:
        model[offset : offset + length] = bytes(length)
        await device.write(offset, b"\xff" * length)
        await device.zero(offset, length, allocate=allocate)
    assert await contents(device) == model
    assert await reopened(kind, device) == model


async def test_trim_spares_its_neighbours_and_what_it_leaves_stays_put(kind):
    device, model = await kind.make("v", SIZE)
    await device.write(5000, b"x" * 100)
    await device.trim(1000, 300_000)
    model[1000:301_000] = await device.read(1000, 300_000)
    assert await contents(device) == model
    assert await reopened(kind, device) == model


async def test_extents_tile_the_range_and_holes_read_as_zeros(kind):
    device, _ = await kind.make("v", SIZE)
    await device.zero(0, MIB)
    await device.write(600_000, b"not flushed")
    data, at = await contents(device), 100
    extents = [extent async for extent in device.all_extents(at, SIZE - 200)]
    for offset, length, hole in extents:
        assert (offset, length > 0) == (at, True)
        assert not (hole and any(data[offset : offset + length]))
        at += length
    assert at == SIZE - 100
    assert sum(extent.length for extent in extents if extent.hole) > MIB * 3 // 4
    assert await device.extents(100, SIZE - 200, limit=1) == extents[:1]


async def test_growing_adds_zeros_and_shrinking_forgets(kind):
    device, model = await kind.make("v", 64 * KIB)
    await contents(device)
    await device.write(30 * KIB, b"x" * 9000)
    await device.resize(20 * KIB + 512)
    with pytest.raises(InvalidError):
        await device.read(20 * KIB, 513)
    await device.resize(MIB)
    await device.write(MIB - 3, b"end")
    expected = model[: 20 * KIB + 512].ljust(MIB - 3, b"\0") + b"end"
    assert await contents(device) == expected
    assert await reopened(kind, device) == expected


async def test_a_growth_is_there_at_once_and_kept_after_a_flush(kind):
    device, model = await kind.make("v", 64 * KIB)
    await device.grow(MIB)
    await device.write(MIB - 3, b"end")
    expected = model.ljust(MIB - 3, b"\0") + b"end"
    assert await contents(device) == expected
    assert await reopened(kind, device) == expected


@pytest.mark.parametrize("origin", ["read-only", "writable", "itself", "elsewhere"])
async def test_copy_from_sees_the_source_as_it_is_now(kind, origin):
    device, model = await kind.make("v", SIZE)
    if origin == "itself":
        source, original = device, model
    elif origin == "elsewhere":
        source = MemoryDevice(original := bytearray(range(256)) * 4096)
    else:
        source, original = await kind.make("source", MIB, read_only=origin == "read-only")
    if not source.read_only:
        original[9000:9005], original[65536:262144] = b"fresh", bytes(196608)
        await source.write(9000, b"fresh")
        await source.zero(65536, 196608)
    await device.write(600_000, b"to be replaced")
    await device.copy_from(source, 333, 500_001, 400_000)
    model[500_001:900_001] = original[333:400_333]
    assert await contents(device) == model
    assert await reopened(kind, device) == model


@pytest.mark.parametrize("origin", ["read-only", "writable", "elsewhere"])
async def test_copy_ranges_leaves_the_bytes_between_them(kind, origin):
    device, model = await kind.make("v", SIZE)
    if origin == "elsewhere":
        source = MemoryDevice(original := bytearray(range(256)) * 4096)
        assert not await device.can_offload(source)
    else:
        source, original = await kind.make("source", MIB, read_only=origin == "read-only")
    model[4190:4620] = b"x" * 430
    await device.write(4190, b"x" * 430)
    ranges = [(70, 4096, 100), (9, 4606, 3586), (0, 8192, 0), (5, 9000, 200_000), (1, 300_000, 1)]
    await device.copy_ranges(source, ranges)
    for start, offset, length in ranges:
        model[offset : offset + length] = original[start : start + length]
    assert await contents(device) == model
    assert await reopened(kind, device) == model


async def test_a_copy_may_not_overlap_itself(kind):
    device, _ = await kind.make("v", SIZE)
    with pytest.raises(InvalidError, match="overlap"):
        await device.copy_from(device, 0, 99, 100)
    with pytest.raises(InvalidError, match="overlap itself"):
        await device.copy_ranges(device, [(0, 100, 10), (109, 200, 10)])
    with pytest.raises(InvalidError, match="ascend"):
        await device.copy_ranges(MemoryDevice(bytes(20)), [(0, 100, 10), (10, 109, 10)])


def _ranged(device, offset, length):
    yield device.read(offset, length)
    yield device.extents(offset, length)
    yield device.prefetch(offset, length)
    yield from _changes(device, offset, length)


def _changes(device, offset, length):
    yield device.write(offset, bytes(length))
    yield device.zero(offset, length)
    yield device.trim(offset, length)
    yield device.copy_from(MemoryDevice(bytes(length)), 0, offset, length)


async def test_requests_outside_the_device_are_refused_and_empty_ones_do_nothing(kind):
    device, model = await kind.make("v", SIZE)
    for offset, length in ((SIZE - 1, 2), (SIZE + 1, 0), (-1, 1), (1 << 64, 1)):
        for request in _ranged(device, offset, length):
            with pytest.raises(InvalidError, match="outside"):
                await request
    for request in _ranged(device, SIZE, 0):
        assert not await request
    assert await contents(device) == model


async def test_a_read_only_device_refuses_every_change(kind):
    device, model = await kind.make("v", SIZE, read_only=True)
    for request in (*_changes(device, 0, 8192), device.resize(0)):
        with pytest.raises(DeniedError, match="read-only"):
            await request
    await device.flush()
    assert await contents(device) == model


async def test_a_closed_device_refuses_requests_and_closes_again_quietly(kind):
    device, _ = await kind.make("v", SIZE)
    await device.close()
    await device.close()
    for request in (*_ranged(device, 0, 1), device.flush()):
        with pytest.raises(InvalidError, match="closed"):
            await request


async def test_partial_writes_to_one_block_never_undo_each_other(kind):
    device, model = await kind.make("v", SIZE)
    writes = [(4000 + 37 * number, bytes([number]) * 30) for number in range(200)]
    await asyncio.gather(*itertools.starmap(device.write, writes))
    for offset, data in writes:
        model[offset : offset + 30] = data
    assert await reopened(kind, device) == model


async def test_overlapping_concurrent_requests_match_a_model(kind):
    device, content = await kind.make("v", SIZE)
    model = await churn(device, content, seed=7, steps=800)
    seen = await contents(device)
    await model.check(0, SIZE, device.read(0, SIZE))
    assert await reopened(kind, device) == seen
