"""The holes of preallocated images and sparse bases."""

import os

import pytest

from bassline.common.limits import KIB, MIB
from bassline.initiator.disks.copying import copy_disk
from bassline.initiator.disks.opener import Opener
from bassline.initiator.disks.settings import Settings
from bassline.initiator.formats.qcow2.diff import changes_since
from bassline.initiator.formats.qcow2.merge import Order, merge
from bassline.initiator.source import parse_source
from tests.support import qemu

K64 = 64 * KIB


@pytest.fixture
async def opener():
    async with Opener(Settings()) as opener:
        yield opener


async def data_of(extents):
    return [(offset, length) async for offset, length, hole in extents if not hole]


def preallocated(path, *writes, **options):
    qemu.io(qemu.create(path, "64M", preallocation="metadata", **options), *writes)
    return path


@pytest.mark.parametrize("base", ["base.img", "base.qcow2", None])
async def test_only_what_was_written_is_data_even_before_a_flush(lab, opener, base):
    top = lab.pool / "top.qcow2"
    if base is None:
        preallocated(top, "write 1M 64k")
    elif base.endswith("qcow2"):
        qemu.create(top, "64M", preallocated(lab.pool / base, "write 1M 64k").name)
    else:
        (lab.pool / base).touch()
        os.truncate(lab.pool / base, 64 * MIB)
        qemu.io(lab.pool / base, "write 1M 64k")
        qemu.create(top, "64M", base)
    async with await opener.open(parse_source(lab.target().uri(top.name))) as disk:
        await disk.write(8 * MIB + 5, b"unflushed")
        assert await data_of(disk.all_extents(0, disk.size)) == [(MIB, K64), (8 * MIB, K64)]
        assert await data_of(disk.all_extents(MIB - 5, 10)) == [(MIB, 5)]


async def test_a_copy_and_a_flattened_clone_take_only_the_data(tmp_path, opener):
    base = preallocated(tmp_path / "base.qcow2", "write 1M 64k", "write 63M 4k")
    top = qemu.create(tmp_path / "top.qcow2", "64M", base.name)
    await copy_disk(opener, top, copy := tmp_path / "copy.qcow2")
    async with await opener.open(top) as chain:
        await merge(chain, Order(), patience=0)
    for path in copy, top:
        assert qemu.check(path)["allocated-clusters"] == 2
        qemu.img("compare", base, path)


async def test_a_hole_still_hides_the_layer_below_in_a_diff_and_after_a_merge(tmp_path, opener):
    qemu.io(base := qemu.create(tmp_path / "base.qcow2", "64M"), "write 0 2M")
    middle = preallocated(tmp_path / "middle.qcow2", "write -P 7 1M 64k")
    qemu.img("rebase", "-u", "-b", base.name, "-F", "qcow2", middle)
    top = qemu.create(tmp_path / "top.qcow2", "64M", middle.name)
    async with changes_since(opener, top, base.name) as (size, extents):
        rest = MIB + K64, size - MIB - K64, True
        assert [extent async for extent in extents] == [(0, MIB, True), (MIB, K64, False), rest]
    async with await opener.open(top) as chain:
        await merge(chain, Order(base.name), patience=0)
    assert qemu.check(top)["allocated-clusters"] == 1
    qemu.img("compare", middle, top)
