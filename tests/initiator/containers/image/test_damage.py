"""Images that were damaged, and images whose digests vouch for nonsense."""

import contextlib
import random
import stat
import tracemalloc
from hashlib import sha256

import lz4.block
import pytest
import zstandard

from bassline.common.errors import BasslineError, InvalidError, UnsupportedError
from bassline.common.limits import MIB
from bassline.initiator.containers.image import codec, layout
from bassline.initiator.containers.image.blocks import Blocks
from bassline.initiator.containers.image.build import Output
from bassline.initiator.containers.image.layout import ENTRY, EXTENT, POINTER, Header, Pointer
from bassline.initiator.containers.image.reader import DamagedError, FsImage
from bassline.initiator.containers.image.verify import verify_image
from tests.support.images import built, file, folder, symlink, walk
from tests.support.memory import MemoryDevice

FIELDS = (
    *("parent", "ino", "mode", "uid", "gid", "nlink", "size", "seconds", "nanoseconds", "items"),
    *("start", "xattrs_at", "xattrs_length", "name_length", "folder_digest", "name", "content_id"),
)
ROOT, FOLDER, FILE, LINK, SPARSE, TWIN = range(6)


def tree():
    twice = file(b"data" * 100, xattrs={b"user.a": b"b"})
    return folder(
        {
            b"a": folder({b"twin": twice}),
            b"b": twice,
            b"c": symlink(b"b"),
            b"d" * 40: file(b"x", 20_000, b"y"),
        }
    )


async def forged(change, **fields):
    """An image whose metadata went through `change` before its digests were made."""
    device = await built(tree())
    header = Header.parse(bytes(device.content[:512]), "", device.size)
    metadata = bytearray(await Blocks(device, header, None).read(0, header.sections.end))
    change(metadata, header.sections)
    output = Output(device, header.compression)
    output.end = header.top.offset
    top = await output.store_metadata([metadata])
    await output.finish(header._replace(top=top, length=output.end)._replace(**fields))
    return device


def entry(slot, **fields):
    if "name" in fields:
        fields.setdefault("name_length", len(fields["name"]))

    def change(metadata, _):
        old = dict(zip(FIELDS, ENTRY.unpack_from(metadata, slot * ENTRY.size), strict=True))
        ENTRY.pack_into(metadata, slot * ENTRY.size, *(old | fields).values())

    return change


def section(name, data, at=0):
    def change(metadata, sections):
        start = getattr(sections, name) + at
        metadata[start : start + len(data)] = data

    return change


async def use(device):
    """What a mount or an extraction would do."""
    image, seen = await FsImage.open(device), []
    async for path, found in walk(image):
        seen += [path, await image.xattrs(found), await image.lookup_path(path)]
        if stat.S_ISLNK(found.mode):
            seen.append(await image.readlink(found))
        elif stat.S_ISREG(found.mode):
            seen.append(await image.read(found, 0, MIB))
    return seen


async def verify(device):
    await verify_image(await FsImage.open(device))


async def test_forging_alone_does_no_damage():
    await verify(device := await forged(entry(ROOT)))
    assert await use(device) == await use(await built(tree()))


@pytest.mark.parametrize(
    "change",
    [
        *(entry(FOLDER, name=name) for name in (b"..", b".", b"", b"a/b", b"a\0", b"b", b"z")),
        entry(FILE, name_length=256),
        entry(SPARSE, name=b"\xff" * 8, name_length=40),
        entry(ROOT, mode=stat.S_IFREG),
        entry(ROOT, items=2**32 - 1),
        entry(FOLDER, start=ROOT),
        entry(FOLDER, start=FOLDER),
        entry(FOLDER, start=FILE),
        entry(FOLDER, ino=1),
        entry(FOLDER, parent=2),
        entry(TWIN, ino=FOLDER + 1),
        entry(TWIN, uid=5),
        entry(LINK, ino=0),
        entry(LINK, ino=99),
        entry(LINK, mode=0o777),
        entry(LINK, nanoseconds=10**9),
        entry(LINK, size=2**40),
        entry(LINK, start=2**40),
        entry(LINK, xattrs_length=2**32 - 1),
        entry(LINK, xattrs_length=3),
        entry(SPARSE, items=2**32 - 1),
        entry(SPARSE, items=2),
        entry(SPARSE, size=2**63),
        entry(SPARSE, items=0, size=2**62),
        entry(SPARSE, items=0),
        section("extents", EXTENT.pack(0, 0)),
        section("extents", EXTENT.pack(1, 0)),
        section("extents", EXTENT.pack(4096, 2**50)),
        section("chunks", POINTER.pack(512, 10, 2**31, bytes(32))),
        section("chunks", POINTER.pack(2**60, 10, 8000, bytes(32))),
    ],
)
async def test_nonsense_is_refused_where_it_is_met(change):
    device = await forged(change)
    for action in use, verify:
        with pytest.raises(DamagedError):
            await action(device)


@pytest.mark.parametrize(
    ("change", "why"),
    [
        (entry(FOLDER, items=0), "in no folder"),
        (entry(FOLDER, nlink=9), "link count"),
        (entry(LINK, nlink=2), "link count"),
        (entry(LINK, folder_digest=b"x"), "lookup"),
        (entry(SPARSE, content_id=b"x"), "content id"),
        (section("by_name", bytes(4096)), "lookup"),
        (section("by_path", b"\xff" * 4096), "lookup"),
    ],
)
async def test_verify_finds_what_no_single_read_can(change, why):
    await use(device := await forged(change))
    with pytest.raises(DamagedError, match=why):
        await verify(device)


@pytest.mark.parametrize("field", ["length", "entries", "chunks", "extents", "tail"])
@pytest.mark.parametrize("value", [2**26, 2**64 - 1])
async def test_huge_counts_are_refused_at_once(field, value):
    with pytest.raises(DamagedError):
        await FsImage.open(await forged(entry(ROOT), **{field: value}))


async def test_random_forgeries_raise_nothing_unexpected():
    rng = random.Random(3)

    def change(metadata, sections):
        for _ in range(2):
            places = range(6 * ENTRY.size), range(sections.chunks, sections.end)
            metadata[rng.choice(rng.choice(places))] = rng.choice([0, 1, 2, 5, 47, 128, 255])

    for _ in range(200):
        device = await forged(change)
        for action in use, verify:
            with contextlib.suppress(DamagedError):
                await action(device)


@pytest.mark.parametrize("compression", ["zstd", "lz4"])
async def test_no_flipped_bit_changes_what_is_read(compression):
    device = await built(tree(), compression=compression)
    expected, caught = await use(device), 0
    for at in (places := range(0, device.size, 3)):
        device.content[at] ^= 1 << at % 8
        try:
            assert await use(device) == expected
        except BasslineError:
            caught += 1
        device.content[at] ^= 1 << at % 8
    assert caught > 0.9 * len(places)


@pytest.mark.parametrize(
    ("compression", "compress"),
    [
        ("zstd", zstandard.compress),
        ("zstd", zstandard.ZstdCompressor(write_content_size=False).compress),
        ("lz4", lambda data: lz4.block.compress(data, store_size=False)),
    ],
)
def test_a_bomb_is_not_unpacked(compression, compress):
    bomb = compress(bytes(16 * MIB))
    pointer = Pointer(512, len(bomb), 100_000, sha256(bytes(100_000)).digest())
    tracemalloc.start()
    try:
        assert codec.decode(compression, bomb, pointer) is None
        assert tracemalloc.get_traced_memory()[1] < MIB
    finally:
        tracemalloc.stop()


async def test_other_files_short_copies_and_later_versions_are_named_as_such(monkeypatch):
    content = (await built(tree())).content
    for other in b"", bytes(4096):
        with pytest.raises(InvalidError, match="not a container image"):
            await FsImage.open(MemoryDevice(other))
    with pytest.raises(DamagedError, match="has only"):
        await FsImage.open(MemoryDevice(content[:-1]))
    with monkeypatch.context() as patch:
        patch.setattr(layout, "VERSION", 2)
        later = await built(tree())
    with pytest.raises(UnsupportedError, match="version 2"):
        await FsImage.open(later)
