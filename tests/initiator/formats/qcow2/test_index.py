"""The index makes reads direct, and can never make them wrong."""

import random
from array import array
from pathlib import Path

import pytest

from bassline.common.limits import KIB, MIB
from bassline.initiator.formats.qcow2.ancestor import Facts
from bassline.initiator.formats.qcow2.chain import Chain
from bassline.initiator.formats.qcow2.header import Link
from bassline.initiator.formats.qcow2.index import SLICE, Index, Listed
from bassline.initiator.formats.qcow2.indexing import write_index
from tests.support import qemu
from tests.support.memory import MemoryDevice
from tests.support.storage import PowerLossStorage, dump

SAMPLE = Path(__file__).with_name("index-v1.bin")


async def index(storage, top):
    async with await Chain.open(storage, top, read_only=True) as chain:
        await write_index(storage, top, chain.stack.view.backing)


async def assert_reads(storage, top, expected):
    """Gives whether it used an index."""
    async with await Chain.open(storage, top, read_only=True) as chain:
        qemu.assert_same(await chain.read(0, chain.size), expected)
        return chain.stack.view.backing.index is not None


@pytest.fixture
async def indexed(tmp_path):
    layers = [[f"write -P {n + 1} {n * 8}k 12k"] for n in range(8)]
    top = qemu.chain(tmp_path, 256 * KIB, *layers, cluster_size=4096)
    await index(storage := PowerLossStorage.of(tmp_path), top)
    return storage, top, qemu.content(top)


async def test_a_stored_index_of_version_1_is_understood():
    sample = await Index.read(MemoryDevice(SAMPLE.read_bytes()))
    assert sample.layers == [
        Listed(base := Link("base.img", "raw"), "first", Facts(200_000, None, None)),
        Listed(Link("1.qcow2", "qcow2"), "second", Facts(MIB, 16, base)),
    ]
    assert await sample.owners(0, 16) == array("H", [1, 2, 1, 1, 0, 2] + [0] * (SLICE - 6))


async def test_a_read_touches_only_the_layer_that_has_the_cluster(indexed):
    storage, top, _ = indexed
    storage.devices.clear()
    async with await Chain.open(storage, top, read_only=True) as chain:
        assert await chain.read(9 * KIB, 1) == b"\2"
    assert {d.name for d in storage.devices if d.log} == {"1.qcow2", top.name, f"{top.name}.index"}


async def test_a_damaged_index_is_harmless(indexed):
    (storage, top, expected), rng = indexed, random.Random(0)
    content = storage.disks[f"{top.name}.index"].content
    sound, used = bytes(content), set()
    for _ in range(60):
        content[:] = sound[: rng.choice([len(sound)] * 3 + [rng.randint(1, len(sound))])]
        content[rng.randrange(min(len(content), rng.choice([24, 600])))] ^= 1 << rng.randrange(8)
        used.add(await assert_reads(storage, top, expected))
    assert used == {False, True}
    assert not storage.open_devices()


async def test_an_index_is_dropped_when_a_layer_has_changed(indexed, tmp_path):
    storage, top, expected = indexed
    assert await assert_reads(storage, top, expected)
    async with await Chain.open(storage, Path("2.qcow2"), read_only=False) as middle:
        await middle.write(200 * KIB, b"new")
    dump(storage.contents(), tmp_path)
    assert b"new" in (expected := qemu.content(top))
    assert not await assert_reads(storage, top, expected)


async def test_an_index_serves_finer_layers_that_were_put_on_top(tmp_path):
    """The middle layer ends inside one of the index's granules, of which it has nothing."""
    qemu.io(qemu.create(tmp_path / "0.qcow2", MIB), "write -P 1 0 1M")
    qemu.create(tmp_path / "1.qcow2", 100 * KIB, "0.qcow2")
    qemu.create(tmp_path / "2.qcow2", MIB, "1.qcow2", cluster_size=4096)
    top = qemu.create(tmp_path / "3.qcow2", MIB, "2.qcow2")
    await index(storage := PowerLossStorage.of(tmp_path), Path("2.qcow2"))
    assert await assert_reads(storage, top, qemu.content(top))
