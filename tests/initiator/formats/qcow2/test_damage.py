"""Images that are damaged, hostile, or beyond us get one clear error, and are left as they were."""

import os
import struct
import tracemalloc
from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bassline.common.errors import BasslineError, DeniedError, InvalidError, NotFoundError
from bassline.common.limits import KIB, MIB
from bassline.initiator import Settings
from bassline.initiator.disks.opener import Opener
from bassline.initiator.formats.qcow2.chain import Chain
from bassline.initiator.formats.qcow2.entries import COPIED, OFFSET_MASK
from bassline.initiator.formats.qcow2.header import DamagedError, decode
from bassline.target.folder import FolderStore
from tests.support import qemu
from tests.support.served import served
from tests.support.storage import PowerLossStorage

TOP = Path("1.qcow2")
INCOMPATIBLE, AUTOCLEAR = 72, 88


def patch(path, offset, value, code=">Q"):
    with path.open("r+b") as file:
        file.seek(offset)
        file.write(struct.pack(code, value))


def word(content, offset):
    return int.from_bytes(content[offset : offset + 8])


def tables_of(content):
    """The offsets of the L1 table, the first L2 table, the refcount table and its first block."""
    header = decode(content, "")
    l1, refcounts = header.l1_offset, header.refcount_table_offset
    return l1, word(content, l1) & OFFSET_MASK, refcounts, word(content, refcounts)


@pytest.fixture
def top(tmp_path):
    return qemu.chain(tmp_path, MIB, ["write -P 1 0 256k"], ["write -P 2 0 128k"])


@pytest.fixture
async def opener():
    async with Opener(Settings(cache_size=MIB)) as opener:
        yield opener


@pytest.fixture(
    scope="module", params=[{"cluster_size": 512}, {"extended_l2": True, "cluster_size": 16384}]
)
def sound(request, tmp_path_factory):
    folder, cluster = tmp_path_factory.mktemp("sound"), request.param["cluster_size"]
    layers = [
        [f"write -c -P 5 {n * cluster} {cluster}", f"write {(n + 2) * cluster} 700"] for n in (0, 1)
    ]
    qemu.chain(folder, 128 * KIB, *layers, **request.param)
    return folder, PowerLossStorage.of(folder).contents()


WORDS = st.one_of(
    st.integers(0, 2**64 - 1),
    st.builds(lambda bit, less: (1 << bit) - less, st.integers(0, 63), st.integers(0, 1)),
    st.builds(
        lambda n, bits, flags: n << bits | flags << 62,
        st.integers(0, 12),
        st.sampled_from([9, 14]),
        st.integers(0, 3),
    ),
)
# A layer, its header or one of its tables, a place in that, a value, and how many bytes of it.
DAMAGE = st.tuples(
    st.sampled_from(["0.qcow2", "1.qcow2"]),
    st.integers(0, 4),
    st.integers(0, 35),
    WORDS,
    st.sampled_from([1, 4, 8]),
)


@settings(max_examples=int(os.environ.get("BASSLINE_EXAMPLES", 60)))
@given(damages=st.lists(DAMAGE, min_size=1, max_size=3), cut=st.none() | st.integers(0, 100_000))
async def test_any_damage_gives_a_clear_error_or_none_in_bounded_memory(sound, damages, cut):
    folder, files = sound
    for name, content in files.items():
        (folder / name).write_bytes(content[: cut if name == damages[0][0] else None])
    for name, table, place, value, size in damages:
        at = (0, *tables_of(files[name]))[table] + (place % 5 * 8 if table else place * 4)
        code = {1: "B", 4: ">I", 8: ">Q"}[size]
        patch(folder / name, at + (table and 8 - size), value % 256**size, code)
    async with Opener(Settings(cache="none")) as opener:
        tracemalloc.start()
        try:
            await try_everything(opener, folder / TOP)
            # The largest L1 table that is allowed has 32 MiB.
            assert tracemalloc.get_traced_memory()[1] < 128 * MIB
        finally:
            tracemalloc.stop()


async def try_everything(opener, top):
    for read_only in (True, False):
        with suppress(BasslineError):
            device = await opener.open(top, read_only=read_only)
            size = min(device.size, 128 * KIB)
            for request in (
                device.read(0, size),
                device.read(520, 10),
                device.extents(0, size),
                device.prefetch(0, size),
                device.write(10, bytes(2000)),
                device.zero(1000, 40_000),
                device.trim(0, size),
                device.write(size - 1, b"x"),
            ):
                with suppress(BasslineError):
                    await request
            await device.close()


@pytest.mark.parametrize(
    ("offset", "code", "value", "words"),
    [
        (0, ">I", 7, "not a qcow2 image"),
        (4, ">I", 1, "qcow version 1"),
        (16, ">I", 5000, "name would have 5000 bytes"),
        (20, ">I", 30, r"2\^30 bytes"),
        (24, ">Q", 1 << 60, "L1 table is too small"),
        (32, ">I", 2, "encryption"),
        (36, ">I", 1 << 30, "L1 table would have"),
        (40, ">Q", 1000, "L1 table cannot be at"),
        (40, ">Q", 1 << 40, "ends before its L1 table"),
        (56, ">I", 1 << 20, "refcount table would have"),
        (60, ">I", 1 << 30, "internal snapshots"),
        (INCOMPATIBLE, ">Q", 2, "marked corrupt"),
        (INCOMPATIBLE, ">Q", 4, "external data file"),
        (INCOMPATIBLE, ">Q", 1 << 40, "features that are not known here"),
        (96, ">I", 7, r"2\^7 bits"),
        (104, "B", 9, "unknown compression type 9"),
        (64 * KIB + 8, ">Q", 1 << 40, "ends before one of its refcount blocks"),
    ],
)
async def test_what_cannot_be_written_is_refused_by_name(top, opener, offset, code, value, words):
    patch(top, offset, value, code)
    before = top.read_bytes()
    with pytest.raises(BasslineError, match=words):
        await opener.open(top)
    assert top.read_bytes() == before


async def test_an_image_marked_corrupt_can_still_be_read(top, opener):
    patch(top, INCOMPATIBLE, 2)
    async with await opener.open(top, read_only=True) as device:
        assert await device.read(128 * KIB - 1, 2) == b"\2\1"


@pytest.mark.parametrize("onto", ["L1", "L2", "refcount table", "refcount block", "free cluster"])
async def test_data_never_lands_on_a_table_and_nothing_is_written_afterwards(top, opener, onto):
    tables = tables_of(content := top.read_bytes())
    names = "L1", "L2", "refcount table", "refcount block"
    patch(top, tables[1], dict(zip(names, tables, strict=True)).get(onto, len(content)) | COPIED)
    patch(top, len(content) + 64 * KIB - 8, 0)
    before = top.read_bytes()
    async with await opener.open(top) as device:
        for request in (
            device.write(0, b"x"),
            device.write(64 * KIB, b"x"),
            device.zero(0, MIB),
            device.resize(2 * MIB),
        ):
            with pytest.raises(DamagedError):
                await request
    assert top.read_bytes() == before


async def test_unknown_autoclear_bits_are_cleared_before_writing_only(top, opener):
    patch(top, AUTOCLEAR, 1 << 33)
    async with await opener.open(top, read_only=True):
        assert word(top.read_bytes(), AUTOCLEAR) == 1 << 33
    async with await opener.open(top):
        assert word(top.read_bytes(), AUTOCLEAR) == 0


def name_backing(image, name, format="qcow2"):
    qemu.img("rebase", "-u", "-f", "qcow2", "-b", name, "-F", format, image)


@pytest.mark.parametrize("name", ["0.qcow2", "1.qcow2", "./0.qcow2", "alias.qcow2"])
async def test_a_loop_is_refused(top, opener, name):
    (top.parent / "alias.qcow2").symlink_to("0.qcow2")
    name_backing(top.with_name("0.qcow2"), name)
    with pytest.raises(InvalidError, match="comes back to"):
        await opener.open(top, read_only=True)


async def test_a_chain_that_fails_to_open_leaves_nothing_open(top):
    name_backing(top.with_name("0.qcow2"), "gone.qcow2")
    storage = PowerLossStorage.of(top.parent)
    with pytest.raises(NotFoundError, match=r"0\.qcow2 is backed by gone\.qcow2"):
        await Chain.open(storage, TOP, read_only=False)
    assert not storage.open_devices()


async def test_a_relative_name_starts_at_the_image_that_names_it(top, opener):
    (folder := top.parent / "a" / "b").mkdir(parents=True)
    qemu.create(folder.parent / "middle.qcow2", MIB, "../1.qcow2")
    qemu.create(folder / "top.qcow2", MIB, "../middle.qcow2")
    async with served(FolderStore(top.parent)) as target:
        for source in (folder / "top.qcow2", target.source("a/b/top.qcow2")):
            async with await opener.open(source) as device:
                qemu.assert_same(await device.read(0, MIB), qemu.content(top))


async def test_a_backing_name_cannot_leave_the_pool(top, opener):
    (pool := top.parent / "pool").mkdir()
    async with served(FolderStore(pool)) as target:
        for name in ("../0.qcow2", top):
            qemu.create(pool / "top.qcow2", MIB, name)
            with pytest.raises(DeniedError, match="inside its pool"):
                await opener.open(target.source("top.qcow2"))


async def test_a_backing_name_is_never_taken_for_a_protocol(top, opener):
    name_backing(top, "file:0.qcow2")
    with pytest.raises(BasslineError, match="which is not a file"):
        await opener.open(top)


async def test_a_guests_header_on_a_raw_disk_gains_nothing(top, opener):
    (disk := top.with_name("disk.img")).write_bytes(forged := top.read_bytes())
    overlay = qemu.create(top.with_name("overlay.qcow2"), None, disk.name)
    for source in (disk, overlay):
        async with await opener.open(source, read_only=True) as device:
            qemu.assert_same(await device.read(0, device.size), forged)


@pytest.mark.parametrize("format", ["qcow2", "vmdk", "vdi", "qed"])
async def test_a_backing_file_of_unstated_format_is_not_guessed_at(tmp_path, opener, format):
    qemu.img("create", "-f", format, tmp_path / "base.img", MIB)
    top = qemu.create(tmp_path / "top.qcow2", MIB, "base.img")
    patch(top, top.read_bytes().index(b"\xe2\x79\x2a\xca"), 7, ">I")  # no longer the format's
    with pytest.raises(InvalidError, match=f"looks like {format}"):
        await opener.open(top)
