"""What a pool folder serves, and what it never does. Names go on the wire unchecked."""

import os
import random

import pytest

from bassline.common.errors import (
    BasslineError,
    BusyError,
    DeniedError,
    ExistsError,
    InvalidError,
    LinkError,
    UnsupportedError,
)
from bassline.common.wire.frames import Op
from bassline.initiator.disks.opener import Opener
from bassline.initiator.disks.settings import Settings
from bassline.initiator.disks.volumes import describe, list_volumes
from bassline.target.folder import FolderStore
from tests.support.served import served

MIB = 1 << 20


@pytest.fixture
async def opener():
    async with Opener(Settings(cache="none")) as opener:
        yield opener


async def names(opener, target):
    return [volume.name async for volume in list_volumes(opener, target.source(""))]


def snapshot(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


async def test_no_name_leaves_the_pool_or_reaches_its_records(lab, opener):
    (outside := lab.dir / "pool-outside").mkdir()
    (outside / "file").write_bytes(b"private")
    for folder in (".bassline", "nested/.bassline"):
        (lab.pool / folder).mkdir(parents=True)
        (lab.pool / folder / "file").write_bytes(b"record")
    links = {"file": outside / "file", "dir": outside, "up": "..", "dangling": outside / "new"}
    for name, where in {**links, "records": ".bassline", "loop": "loop"}.items():
        (lab.pool / name).symlink_to(where)
    os.mkfifo(lab.pool / "fifo")
    folders = "../pool-outside", outside, "dir", "up/pool-outside", "nested/../../pool-outside"
    folders += ".bassline", "records", "nested/.bassline"
    tries = [f"{folder}/{leaf}" for folder in folders for leaf in ("file", "new", "new/new")]
    before = snapshot(lab.dir)

    async with served(FolderStore(lab.pool)) as target:
        assert await names(opener, target) == []
        for name in (*tries, *links, "loop", "fifo", "", ".", "a\0b", "\ud800", "x" * 2000):
            for op, fields in (("INFO", {}), ("CREATE", {"size": 1}), ("REMOVE", {})):
                with pytest.raises(BasslineError) as refusal:
                    await opener.session(target.address).ask(Op[op], name=name, **fields)
                assert not isinstance(refusal.value, LinkError)
            with pytest.raises(BasslineError):
                await opener.session(target.address).ask(
                    Op.OPEN, name=name, write=True, lease="1" * 32
                )
    assert snapshot(lab.dir) == before


async def test_every_name_of_a_file_is_one_volume(lab, opener):
    lab.volume("real", 10)
    (lab.pool / "soft").symlink_to("real")
    (lab.pool / "hard").hardlink_to(lab.pool / "real")
    async with (
        served(FolderStore(lab.pool)) as target,
        await opener.open(target.source("soft")),
    ):
        for name in ("real", "hard"):
            with pytest.raises(BusyError, match="open for writing"):
                await opener.open(target.source(name))


async def test_odd_names_work(lab, opener):
    odd = [
        "-rf",
        " ",
        "a\nb",
        "%2F?#",
        "磁盘/é",
        os.fsdecode(b"\xff"),
        "...",
        "x (deleted)",
        "x" * 255,
    ]
    async with served(FolderStore(lab.pool)) as target:
        for name in odd:
            await opener.create(target.source(name), 1)
            async with await opener.open(target.source(name)) as device:
                await device.write(0, b"!")
            assert (lab.pool / name).read_bytes() == b"!"
        assert await names(opener, target) == sorted(odd)
        for name in odd:
            await opener.remove(target.source(name))
        assert await names(opener, target) == []


async def test_a_long_listing_is_complete(lab, opener):
    many = sorted(f"{number}.img" for number in range(2000))
    for name in many:
        (lab.pool / name).touch()
    async with served(FolderStore(lab.pool)) as target:
        assert await names(opener, target) == many


@pytest.mark.parametrize("sector", [512, 4096])
@pytest.mark.parametrize("direct", [False, True])
async def test_a_block_device_takes_any_byte_range(lab, opener, direct, sector):
    rng = random.Random(sector)
    model = bytearray(rng.randbytes(MIB // 4 + sector))
    path = lab.loop_device(model, sector)
    async with (
        served(FolderStore(lab.pool, {"db": path}, direct=direct)) as target,
        await opener.open(target.source("db")) as device,
    ):
        assert (await describe(opener, target.source("db"))).size == len(model)
        for _ in range(60):
            length = rng.choice([1, 511, 513, 4096, 9001])
            offset = rng.choice([len(model) - length, rng.randrange(len(model) - length)])
            match rng.choice(["write", "zero", "trim"]):
                case "write":
                    await device.write(offset, data := rng.randbytes(length))
                case "zero":
                    await device.zero(offset, length, allocate=rng.random() < 0.5)
                    data = bytes(length)
                case "trim":
                    await device.trim(offset, length)
                    data = await device.read(offset, length)
            model[offset : offset + length] = data
            assert await device.read(0, len(model)) == model
        with pytest.raises(UnsupportedError, match="its own tools"):
            await device.resize(MIB)
    assert path.read_bytes() == model


async def test_a_block_device_has_one_name_that_nothing_else_can_take(lab, opener):
    path = lab.loop_device(bytes(4096))
    with pytest.raises(InvalidError, match="same device"):
        FolderStore(lab.pool, {"a": path, "b": path})
    async with served(FolderStore(lab.pool, {"vg/db": path})) as target:
        for name in ("vg", "vg/db", "vg/db/x"):
            with pytest.raises(ExistsError):
                await opener.create(target.source(name), 1)
        with pytest.raises(DeniedError):
            await opener.remove(target.source("vg/db"))
        assert await names(opener, target) == ["vg/db"]
