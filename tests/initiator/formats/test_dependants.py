"""Finding what rests on a layer: in a folder, at a target, and at one too old to be asked."""

import os
from pathlib import Path

import pytest

from bassline.common.errors import DeniedError, UnsupportedError
from bassline.common.limits import MIB
from bassline.common.wire.frames import Op
from bassline.initiator.disks.opener import Opener
from bassline.initiator.disks.settings import Settings
from bassline.initiator.formats.dependants import (
    DependedOnError,
    find_dependants,
    require_no_dependants,
)
from bassline.initiator.formats.overlay.opening import create_overlay, relink_overlay
from bassline.initiator.remote.connection import Connection
from bassline.initiator.source import parse_source
from tests.support import qemu


@pytest.fixture
async def opener():
    async with Opener(Settings()) as opener:
        yield opener


@pytest.fixture(params=["folder", "target", "old target"])
def source_of(request, lab, monkeypatch):
    async def ask(self, op, ask=Connection.ask, **fields):
        if op > Op.SWAP:
            raise UnsupportedError("the target does not know that request")
        return await ask(self, op, **fields)

    if request.param == "folder":
        return lambda name: lab.pool / name
    if request.param == "old target":
        monkeypatch.setattr(Connection, "ask", ask)
    target = lab.target()
    return lambda name: parse_source(target.uri(name))


def image(path, backing, *options, length=None):
    qemu.img("create", "-fqcow2", "-u", "-b", backing, "-Fqcow2", *options, path, "1M")
    if length is not None:
        os.truncate(path, length)


async def found(opener, layer):
    (resting,) = await find_dependants(opener, [layer])
    return {each.source and Path(each.source.name).name: each.certain for each in resting}


async def test_images_are_found_whatever_their_names(lab, opener, source_of):
    pool = lab.pool
    qemu.create(pool / "base.qcow2", "1M")
    qemu.create(pool / "other.qcow2", "1M")
    (pool / "current.qcow2").symlink_to("base.qcow2")
    os.mkfifo(pool / "pipe.qcow2")
    (pool / "short.qcow2").write_bytes(b"QFI\xfb")
    image(pool / "plain.qcow2", "base.qcow2", "-o", "compat=0.10")
    image(pool / "absolute.qcow2", pool / "base.qcow2")
    image(pool / "linked.qcow2", "./current.qcow2")
    image(pool / "cloud.img", "base.qcow2")
    image(pool / "guest.img", "base.qcow2", length=4 * MIB)
    image(pool / "middle.img", "base.qcow2", length=4 * MIB)
    image(pool / "top.qcow2", "middle.img")
    image(pool / "plain.qcow2.merging", "base.qcow2")
    image(pool / "stranger.qcow2", "other.qcow2")
    await create_overlay(opener, pool / "upper", pool / "other.qcow2")
    await relink_overlay(opener, pool / "upper", pool / "base.qcow2")  # to its second slot
    sure = "plain.qcow2", "absolute.qcow2", "linked.qcow2", "cloud.img", "middle.img", "upper"
    expected = {**dict.fromkeys(sure, True), "guest.img": False}
    assert await found(opener, source_of("base.qcow2")) == expected
    assert await found(opener, source_of("top.qcow2")) == {}


async def test_an_image_that_names_itself_or_a_missing_file_stops_nothing(lab, opener, source_of):
    image(lab.pool / "stray.qcow2", "missing.qcow2")
    await require_no_dependants(opener, source_of("missing.qcow2"), "remove")
    (lab.pool / "stray.qcow2").rename(lab.pool / "missing.qcow2")
    await require_no_dependants(opener, source_of("missing.qcow2"), "remove")


async def test_a_spare_name_can_be_removed_but_not_written_through(lab, opener):
    image(lab.pool / "clone.qcow2", qemu.create(lab.pool / "base.qcow2", "1M").name)
    (spare := lab.pool / "spare.qcow2").hardlink_to(lab.pool / "base.qcow2")
    await require_no_dependants(opener, spare, "remove")
    with pytest.raises(DependedOnError):
        await require_no_dependants(opener, spare, "write to")


async def test_an_external_data_file_is_needed_too(lab, opener):
    qemu.create(lab.pool / "vm.qcow2", "1M", data_file=lab.pool / "data.img")
    assert await found(opener, lab.pool / "data.img") == {"vm.qcow2": True}


async def test_a_long_answer_comes_in_pages_from_all_of_the_pool(lab, opener):
    qemu.create(lab.pool / "base.qcow2", "1M")
    (folder := lab.pool / ("é" * 120)).mkdir()
    image(first := folder / "0.qcow2", "../base.qcow2")
    for number in range(1, 3000):
        (folder / f"{number}.qcow2").hardlink_to(first)
    assert len(await found(opener, parse_source(lab.target().uri("base.qcow2")))) == 3000


async def test_an_image_that_the_initiator_may_not_read_counts_but_is_not_named(lab):
    image(lab.pool / "secret.qcow2", qemu.create(lab.pool / "base.qcow2", "1M").name)
    image(lab.pool / "bait.qcow2", lab.pool / "secret.qcow2")
    secret = lab.secret()
    (access := lab.dir / "access").write_text(
        f'[initiators.web]\nsecret-file="{secret}"\nread-write="b*"'
    )
    target = lab.target("--access-file", access)
    async with Opener(Settings(name="web", secret_file=secret)) as opener:
        assert await found(opener, parse_source(target.uri("base.qcow2"))) == {None: True}
        with pytest.raises(DeniedError, match="not a name inside its pool"):
            await opener.open(parse_source(target.uri("bait.qcow2")))


async def test_an_absolute_name_is_followed_into_the_pool_and_never_out_of_it(lab, opener):
    qemu.io(qemu.create(lab.pool / "base.qcow2", "1M"), "write -P 7 0 1M")
    outside = qemu.create(lab.dir / "outside.qcow2", "1M")
    (lab.dir / "images").symlink_to(lab.pool)
    (lab.pool / "escape.qcow2").symlink_to(outside)
    top = parse_source(lab.target().uri("top.qcow2"))
    for name in lab.pool / "base.qcow2", lab.dir / "images/base.qcow2":
        image(lab.pool / top.name, name)
        async with await opener.open(top) as disk:
            assert await disk.read(0, 2) == b"\7\7"
    record = next((lab.pool / ".bassline").iterdir())
    for name in outside, lab.pool / "../outside.qcow2", lab.pool / "escape.qcow2", record:
        image(lab.pool / top.name, name)
        with pytest.raises(DeniedError, match="not a name inside its pool"):
            await opener.open(top)
