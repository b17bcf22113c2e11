"""census.c against plain Python."""

import random
from array import array
from collections import Counter
from pathlib import Path
from types import SimpleNamespace

import pytest

from bassline.common.kernels import ffi, lib
from bassline.common.limits import KIB, MIB
from bassline.initiator.formats.qcow2 import check_census, refcounts
from bassline.initiator.formats.qcow2.check_census import Census, Role
from bassline.initiator.formats.qcow2.entries import OFFSET_MASK
from bassline.initiator.formats.qcow2.file import ImageFile
from bassline.initiator.formats.qcow2.header import decode
from tests.support import qemu
from tests.support.storage import PowerLossStorage


async def census_of(data):
    device = await PowerLossStorage({"a": data}).open_uncached(Path("a"), read_only=True)
    await (census := Census(ImageFile(device, decode(bytes(data), "a")))).take()
    windows = (range(n * census.window, (n + 1) * census.window) for n in census.windows())
    references = [sorted(census.references_to(window)) for window in windows]
    return references, census.end, census.damage.count, census.damage.first


@pytest.mark.parametrize("options", [{}, {"compat": "0.10"}, {"extended_l2": True}])
async def test_a_scan_counts_what_python_does_whatever_the_entries(tmp_path, monkeypatch, options):
    path = qemu.create(tmp_path / "a.qcow2", MIB, cluster_size=16 * KIB, **options)
    qemu.io(path, "write 0 40k", "write -c 64k 16k", "write -c 80k 16k", "write -z 96k 16k")
    sound, rng = path.read_bytes(), random.Random(0)
    table = int.from_bytes(sound[decode(sound, "").l1_offset :][:8]) & OFFSET_MASK
    idle = SimpleNamespace(census_scan=lambda *_: 0, census_sort=lib.census_sort)
    for _ in range(25):
        data = bytearray(sound)
        for _ in range(12):
            data[table + rng.randrange(128)] ^= 1 << rng.randrange(8)
        counted = await census_of(data)
        with monkeypatch.context() as patch:
            patch.setattr(check_census, "lib", idle)
            assert counted == await census_of(data)


@pytest.mark.parametrize("end", [1, 1 << 17, 1 << 28, 1 << 42])
def test_references_are_sorted_by_window(end):
    rng = random.Random(end)
    before = [rng.randrange(end << lib.CENSUS_CLUSTER_SHIFT) for _ in range(3000)]
    after = array("Q", before)
    assert lib.census_sort(ffi.from_buffer("uint64_t[]", after), len(after), 6, end)
    assert list(after) == sorted(before, key=lambda word: word >> lib.CENSUS_CLUSTER_SHIFT + 6)


@pytest.mark.parametrize("order", range(7))
def test_a_comparison_finds_each_fault_and_mends_the_counts(order):
    rng, most, first, size = random.Random(order), (1 << (1 << order)) - 1, 1 << 40, 256
    stored = [min(rng.choice([0, 1, 1, 2, most]), most) for _ in range(size)]
    made = [(rng.randrange(size), rng.choice([0, 1, 1, 300]), rng.randrange(4)) for _ in stored]
    wanted = Counter()
    for at, weight, _ in made:
        wanted[at] += weight
    faults = [
        lib.CENSUS_FREED * (has > wanted[at] == 0)
        | lib.CENSUS_UNDERCOUNT * (has < wanted[at] <= most)
        | lib.CENSUS_OVERFLOW * (wanted[at] > most)
        for at, has in enumerate(stored)
    ]
    mismatches = faults.count(lib.CENSUS_UNDERCOUNT)
    for at, weight, role in made:
        faults[at] |= lib.CENSUS_CROWDED * (role == Role.TABLE and weight != wanted[at])
        faults[at] |= lib.CENSUS_NOT_SOLE * (role == Role.SOLE and wanted[at] != 1)
        faults[at] |= lib.CENSUS_NOT_SHARED * (role == Role.SHARED and wanted[at] == 1)
        if role == (Role.SHARED if stored[at] == 1 else Role.SOLE):
            faults[at] |= lib.CENSUS_MISFLAGGED
            mismatches += 1

    arrays = {name: ffi.new("uint64_t[]", size) for name in ("stored", "wanted")}
    arrays["faults"] = ffi.new("uint8_t[]", size)
    shape = {"first": first, "clusters": size, "refcount_order": order}
    window = ffi.new("struct census_window *", shape | arrays)
    words = [
        first + at << lib.CENSUS_CLUSTER_SHIFT | weight << 2 | role for at, weight, role in made
    ]
    counts = ffi.from_buffer(bytearray(refcounts.encode(stored, order)))
    assert not lib.census_compare(window, words, len(words), counts, len(counts) - 1)
    assert not lib.census_compare(window, [0], 1, counts, len(counts))
    assert lib.census_compare(window, words, len(words), counts, len(counts))
    assert list(arrays["faults"]) == faults
    assert window.mismatches == mismatches
    assert window.leaks == sum(has > wanted[at] for at, has in enumerate(stored))
    mended = refcounts.decode(ffi.buffer(counts)[:], order)
    assert mended == [min(wanted[at], most) for at in range(size)]
