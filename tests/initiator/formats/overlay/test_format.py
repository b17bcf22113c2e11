"""The stored formats: old files keep opening, and damaged ones never give wrong bytes."""

import gzip
import random
import struct
from pathlib import Path

import pytest
from crc32c import crc32c

from bassline.common.errors import BasslineError, InvalidError, UnsupportedError
from bassline.initiator.formats.overlay.layout import (
    KINDS,
    PAGE,
    DamagedError,
    Origin,
    format_overlay,
)
from tests.support.memory import MemoryDevice
from tests.support.overlays import ORIGIN, Rig, patched

# Each sample has settled blocks, blocks in transit, a zeroed block and a zeroed region (except the
# sparse one, whose regions are larger), and was shrunk and grown again.
BASE = bytes(range(256)) * 16 * 1100
SHOWN = patched(
    BASE[: 1090 * PAGE + 7].ljust(len(BASE), b"\0"),
    (100, b"settled"),
    (4 * PAGE, bytes(4 * PAGE)),
    (504 * PAGE, bytes(504 * PAGE)),
    (40_000, b"in transit"),
    (40_100, b"twice"),
)


def sample(kind):
    return bytearray(gzip.decompress((Path(__file__).parent / f"{kind}-v1.bcow.gz").read_bytes()))


@pytest.mark.parametrize("kind", KINDS)
async def test_version_1_is_still_read_and_written(kind):
    rig = Rig(BASE, sample(kind))
    assert await rig.content() == SHOWN
    async with await rig.open() as overlay:
        assert (overlay.header.kind, overlay.header.origin) == (kind, ORIGIN)
        assert overlay.pending_copies == 1
        await overlay.settle()
    assert await rig.content() == SHOWN


@pytest.mark.parametrize("kind", KINDS)
async def test_damaged_metadata_is_reported_or_harmless(kind):
    rig, rng = await Rig.new(kind, 16 * PAGE), random.Random(1)
    async with await rig.open() as overlay:
        await overlay.write(100, b"x" * 9000)
        await overlay.zero(5 * PAGE, PAGE)
        await overlay.flush()
        pages = [0, *overlay._flusher._journal.pages, *overlay.blocks.tables.places.values()]
    file, expected, reported = bytes(rig.disk.content), await rig.content(), 0
    sectors = [at for page in pages for at in range(page * PAGE, (page + 1) * PAGE, 512)]
    damaged = [
        patched(file, (at, bytes([file[at] ^ 1 << rng.randrange(8)])))
        for start in sectors
        if any(file[start : start + 512])
        for at in range(start, start + 64, 1 if start % PAGE <= 1024 else 13)
    ]
    for at in sectors:
        fills = bytes(512), b"\xff" * 512, rng.randbytes(512), file[at + 512 : at + 1024]
        damaged += (patched(file, (at, fill)) for fill in fills)
    damaged += (file[:length] for length in (0, 100, *range(PAGE, len(file), PAGE)))
    for content in damaged:
        try:
            async with await Rig(rig.base, content).open() as overlay:
                assert await overlay.read(0, overlay.size) == expected
        except (DamagedError, InvalidError) as error:
            assert "is damaged" in str(error) or "not an overlay" in str(error)  # noqa: PT017
            reported += 1
    assert reported > len(damaged) // 2


async def test_a_journal_that_loops_is_refused():
    file = sample("multi")
    (page,) = struct.unpack_from("<I", file, 512)
    struct.pack_into("<I", file, 516, 0xFFFFFFFF)
    struct.pack_into("<I", file, page * PAGE + PAGE - 4, page)
    rig = Rig(BASE, file)
    with pytest.raises(DamagedError, match="journal"):
        await rig.open()
    assert rig.upper.closed
    assert rig.lower.closed


@pytest.mark.parametrize(("at", "value"), [(8, 2), (12, 2), (16, 3)])
async def test_a_later_version_is_refused_by_name(at, value):
    file = sample("multi")
    file[at] = value
    struct.pack_into("<I", file, 508, crc32c(file[:508]))
    with pytest.raises(UnsupportedError, match="upgrade"):
        await Rig(BASE, file).open()


@pytest.mark.parametrize(
    ("size", "origin"), [(16 << 40, ORIGIN), (1, Origin("x" * 4000, "raw", b""))]
)
async def test_what_the_format_cannot_hold_is_refused_before_anything_is_written(size, origin):
    upper = MemoryDevice(b"")
    with pytest.raises(BasslineError, match="bytes"):
        await format_overlay(upper, size, "sparse", origin)
    assert not upper.log


async def test_records_that_leave_nothing_to_copy_are_refused():
    rig = await Rig.new()
    async with await rig.open() as overlay:
        await overlay.write(0, b"x")
        page, _ = overlay.blocks.transits.get(0)
        overlay._flusher.note_written(0, page, 1, PAGE)
    with pytest.raises(DamagedError, match="journal"):  # settling it would never end
        await rig.open()
