import gzip
import os
import random
import stat
from pathlib import Path

import pytest

from bassline.common.eager import launch
from bassline.common.errors import BasslineError, DeniedError, InvalidError, NotFoundError
from bassline.common.limits import KIB, MIB
from bassline.initiator.containers.image import blocks, build
from bassline.initiator.containers.image.build import write_image
from bassline.initiator.containers.image.content import content_id_of
from bassline.initiator.containers.image.reader import CHUNK_SIZE, FsImage
from bassline.initiator.containers.image.verify import verify_image
from bassline.initiator.containers.tree import Node
from tests.support.images import MemoryTree, built, file, folder, image_of, symlink, walk
from tests.support.memory import MemoryDevice
from tests.support.powerloss import Disk, Power, PowerCutError

COMPRESSIONS = pytest.mark.parametrize("compression", ["zstd", "lz4"])


def noise(size, seed=0):
    return random.Random(seed).randbytes(size)


def bytes_of(node):
    return b"".join(bytes(piece) for piece in node.content)


def sample():
    """What the stored samples hold, so it must never change."""
    tool = file(b"#!/bin/sh\n", uid=7, gid=2**32 - 1, xattrs={b"user.a": b"1", b"user.\xff": b""})
    link = symlink(b"../bin/tool")
    return folder(
        {
            b"bin": folder({b"tool": tool, b"link": link, b"empty": file()}, mtime_ns=-1),
            b"etc": folder({b"twin": tool, b"link": link, b"none": folder()}),
            b"n" * 255: file(b"ab" * 150_000, mtime_ns=2**63 + 5),
            b"\xff\n" * 16: file(b"head", 300_000, b"tail", 9000),
            b"null": Node(stat.S_IFCHR | 0o666, rdev=os.makedev(1, 3)),
            b"pipe": Node(stat.S_IFIFO | 0o4600),
        },
        xattrs={b"user.root": b"\0"},
    )


def random_tree(rng):
    folders, files = [folder()], [file()]
    sizes = 1, 100, 4095, 4096, 4097, 70_000, CHUNK_SIZE, CHUNK_SIZE + 1
    for number in range(60):
        makers = int, bytes, rng.randbytes, lambda size: b"x" * size
        pieces = [rng.choice(makers)(rng.choice(sizes)) for _ in range(rng.randrange(5))]
        node = rng.choice([folder(), file(*pieces), file(*pieces), rng.choice(files)])
        rng.choice(folders).children[b"%d" % number * rng.randrange(1, 30) + b"-%d" % number] = node
        (folders if stat.S_ISDIR(node.mode) else files).append(node)
    return folders[0]


async def assert_holds(image, root):
    await verify_image(image)
    nodes, inos, rng = {b"": root}, {}, random.Random(1)
    async for path, entry in walk(image):
        node = nodes.pop(path)
        nodes |= {path + b"/" + name: child for name, child in node.children.items()}
        for field in "mode", "uid", "gid", "mtime_ns", "rdev":
            assert getattr(entry, field) == getattr(node, field)
        assert await image.xattrs(entry) == (node.xattrs or {})
        assert inos.setdefault(node, entry.ino) == entry.ino
        assert await image.lookup_path(path) == entry
        assert (await image.entry(entry.ino)).is_same_file(entry)
        if stat.S_ISLNK(node.mode):
            assert await image.readlink(entry) == node.target
        elif stat.S_ISREG(node.mode):
            data = bytes_of(node)
            assert await image.read(entry, 0, entry.size + 1) == data
            assert image.content_id(entry) == content_id_of([data], len(data))
            for _ in range(3):
                at, size = rng.randrange(len(data) + 2), rng.randrange(200_000)
                assert await image.read(entry, at, size) == data[at : at + size]
    assert not nodes
    assert len(set(inos.values())) == len(inos)


@COMPRESSIONS
@pytest.mark.parametrize("seed", range(3))
async def test_an_image_gives_back_its_tree(compression, seed):
    root = random_tree(random.Random(seed)) if seed else sample()
    await assert_holds(await image_of(root, compression=compression), root)


@COMPRESSIONS
async def test_the_stored_samples_of_version_1_still_read(compression):
    stored = Path(__file__).with_name(f"{compression}-v1.img.gz").read_bytes()
    await assert_holds(await FsImage.open(MemoryDevice(gzip.decompress(stored))), sample())


async def test_links_are_counted_and_parents_found():
    image = await image_of(sample())
    paths = "/", "bin", "./etc//", "etc/twin", "etc/link", "null"
    assert [(await image.lookup_path(path)).nlink for path in paths] == [4, 2, 3, 2, 2, 1]
    assert (await image.parent((await image.lookup_path("etc/none")).ino)).name == b"etc"
    assert await image.parent(1) == image.root
    assert image.has_xattrs
    assert not (await image_of(folder())).has_xattrs
    with pytest.raises(NotFoundError):
        await image.entry(image.entry_count + 1)


async def test_a_lookup_checks_both_the_name_and_the_folder():

    image = await image_of(folder({b"a": folder({b"x": file()})}))
    for slot in 0, 1, 2, 3:  # wherever the hash may send a stranger

        async def always(*_, slot=slot):
            return slot

        image._slot = always
        assert await image.lookup(1, b"x") is None
        assert await image.lookup(2, b"y") is None
        assert await image.lookup_path(b"b/x") is None
        assert await image.lookup_path(b"a/y") is None


async def test_the_bytes_depend_on_neither_order_nor_threads_nor_how_zeros_arrive():
    def restated(node):
        if stat.S_ISREG(node.mode):
            data = bytes_of(node)
            node.content = [data[at : at + 50_001] for at in range(0, len(data), 50_001)]
        node.children = {name: restated(node.children[name]) for name in reversed(node.children)}
        node.xattrs = dict(reversed((node.xattrs or {}).items()))
        return node

    big = file(noise(7 * MIB))
    root = folder({b"a": sample(), b"b": random_tree(random.Random(5)), b"c": big})
    first = await built(root, threads=1)
    assert (await built(restated(root), threads=5)).content == first.content


async def test_small_files_share_chunks_and_identical_files_are_stored_once():
    files = {b"%d" % n: file(noise(1000, n % 100)) for n in range(300)}
    files |= {name: file(noise(MIB + 5), MIB, b"end") for name in (b"big", b"copy")}
    image = await image_of(folder(files))
    assert image.chunk_count == 1 + 8 + 1
    assert image.size < MIB + 130_000
    big, copy, small = [await image.lookup(1, name) for name in (b"big", b"copy", b"0")]
    assert big.ino != copy.ino
    assert image.content_id(big) == image.content_id(copy) != image.content_id(small)


@COMPRESSIONS
async def test_a_chunk_is_compressed_only_where_that_pays(compression):
    root = folder({b"f": file(noise(CHUNK_SIZE), b"a" * CHUNK_SIZE)})
    image = await image_of(root, compression=compression)
    assert (await image.chunk_pointer(0)).stored == CHUNK_SIZE
    assert (await image.chunk_pointer(1)).stored < KIB


async def test_a_file_of_many_extents_reads_whole():
    root = folder({b"f": file(*(piece for n in range(150) for piece in (noise(4096, n), 4096)))})
    await assert_holds(await image_of(root), root)


async def test_an_exabyte_of_hole_costs_nothing():
    image = await image_of(folder({b"f": file(b"a", 2**60 - 1, b"z")}))
    pieces = await image.pieces(entry := await image.lookup(1, b"f"), 0, entry.size)
    assert pieces == [(0, 0, 4096), (None, 0, 2**60 - 4096), (0, 4096, 1)]
    await verify_image(image)


async def test_a_very_deep_tree_needs_no_recursion():
    root = file(b"bottom")
    for _ in range(5000):
        root = folder({b"d": root})
    image = await image_of(root)
    assert await image.read(await image.lookup_path(b"/d" * 5000), 0, 9) == b"bottom"
    await verify_image(image)


async def test_a_lookup_fetches_one_shard_and_one_entry_and_then_never_waits():
    names = {b"%d" % n: file() for n in range(20_000)}
    image = await FsImage.open(device := await built(folder({b"a": folder({b"b": folder(names)})})))
    assert len(device.requests("read")) == 3
    for find in lambda: image.lookup(3, b"5000"), lambda: image.lookup_path(b"a/b/15000"):
        device.log.clear()
        assert (await find()).parent == 3
        assert len(device.requests("read")) <= 2
        device.log.clear()
        assert launch(find())
        assert not device.log
    assert [entry.name async for _, entry in walk(image)][:2:-1] == sorted(names)


async def test_an_index_of_many_levels_reads_the_same(monkeypatch):
    for module in build, blocks:
        monkeypatch.setattr(module, "FAN_OUT", 2)
    root = folder({b"%0250d" % n: Node(stat.S_IFIFO) for n in range(1000)})
    await assert_holds(await image_of(root), root)


async def test_neighbouring_chunks_come_in_one_request():
    image = await FsImage.open(device := await built(folder({b"f": file(data := noise(MIB))})))
    device.log.clear()
    found = await image.read_chunks([7, 1, 2, 0, 3])
    assert found == {n: data[n * CHUNK_SIZE :][:CHUNK_SIZE] for n in (0, 1, 2, 3, 7)}
    assert len(device.requests("read")) == 2


async def test_a_store_spares_fetches_and_is_not_trusted():
    class Store:
        async def get(self, digest):
            return kept.get(digest)

        async def put(self, digest, block):
            kept[digest] = block

    kept, device = {}, await built(sample())
    for fetches, spoil in (2, False), (1, True), (2, False), (1, False):
        device.log.clear()
        await FsImage.open(device, store=Store())
        assert len(device.requests("read")) == fetches
        if spoil:
            kept = {digest: bytes(len(block)) for digest, block in kept.items()}


async def test_a_pin_admits_only_its_own_image():
    reports, device = [], MemoryDevice(b"")
    digest = await write_image(MemoryTree(sample()), device, progress=lambda *r: reports.append(r))
    image = await FsImage.open(device, digest)
    assert (image.digest, image.size) == (digest, device.size)
    assert reports[-1] == (image.content_size, image.content_size)
    with pytest.raises(DeniedError, match="pinned"):
        await FsImage.open(await built(folder()), digest)


async def test_a_build_that_loses_power_leaves_a_whole_image_or_nothing_that_opens():
    old, outcomes = await built(folder({b"old": file(noise(3000))})), set()
    for seed in range(60):
        disk = Disk(old.content, power := Power(seed))
        power.cut_at = seed % 6 + 1
        with pytest.raises(PowerCutError):
            await write_image(MemoryTree(folder({b"new": file(noise(9000, 1))})), disk.open())
        try:
            image = await FsImage.open(disk.open())
        except InvalidError:
            outcomes.add(None)
        else:
            await verify_image(image)
            outcomes.add((await image.children(image.root))[0].name)
    assert outcomes == {None, b"old", b"new"}


@pytest.mark.parametrize(
    ("children", "why"),
    [
        *(({name: file()}, "a name") for name in (b"", b"..", b"a/b", b"a\0", b"n" * 256)),
        ({b"a": (twice := folder()), b"b": twice}, "two names"),
        ({b"a": symlink(b"")}, "symbolic link"),
        ({b"a": Node(0o644)}, "mode"),
        ({b"a": file(uid=-1)}, "range"),
        ({b"a": file(xattrs={b"user.a": bytes(65537)})}, "attributes"),
        ({b"a": Node(stat.S_IFREG, size=2, content=[b"x"])}, "changed its size"),
        ({b"a": Node(stat.S_IFREG, size=2, content=[b"xyz"])}, "changed its size"),
    ],
)
async def test_what_an_image_cannot_hold_is_refused(children, why):
    with pytest.raises(BasslineError, match=why):
        await built(folder(children))
