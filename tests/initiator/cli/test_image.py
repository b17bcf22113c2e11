import json
import os

import pytest

from bassline.common.errors import InvalidError
from bassline.common.limits import KIB, MIB
from bassline.initiator import Initiator, Settings
from bassline.initiator.disks.opener import Opener
from bassline.initiator.formats.qcow2 import opening
from bassline.initiator.formats.qcow2.create import Layout
from bassline.initiator.formats.qcow2.deriving import derive_image
from bassline.initiator.formats.qcow2.describe import describe_chain
from bassline.initiator.formats.qcow2.indexing import index_chain
from tests.support import qemu
from tests.support.programs import attempt, refused, run


def image(*arguments, **options):
    return run("bassline", "image", *arguments, **options)


def test_a_chain_made_on_a_target_is_indexed_and_described_and_qemu_reads_it(lab):
    model, uri = lab.volume("a:base.img", MIB), lab.target().uri
    layout = "--cluster-size", "16k", "--extended-l2", "--refcount-bits", 4, "--lazy-refcounts"
    image("create", uri("mid.qcow2"), "--backing", uri("a:base.img"), *layout)
    image("create", uri("vm/top.qcow2"), "2M", "--backing", uri("mid.qcow2"), "--qcow2-version", 2)
    qemu.check(top := lab.pool / "vm/top.qcow2")
    qemu.check(lab.pool / "mid.qcow2")
    qemu.assert_same(qemu.content(top), model + bytes(MIB))
    report = json.loads(image("info", uri("vm/top.qcow2"), "--json"))
    keys = "name", "size", "version", "cluster_size", "refcount_bits", "features"
    assert [[layer[key] for key in keys] for layer in report["layers"]] == [
        ["vm/top.qcow2", 2 * MIB, 2, 64 * KIB, 16, []],
        ["../mid.qcow2", MIB, 3, 16 * KIB, 4, ["extended-l2", "lazy-refcounts"]],
        ["./a:base.img", MIB, None, None, None, []],
    ]
    assert (report["index"], report["layers"][2]["allocated"]) == ("current", MIB)
    assert "needs no index" in image("index", uri("mid.qcow2"))
    run("bassline", "volume", "remove", uri("vm/top.qcow2"))
    assert not list(lab.pool.glob("vm/*"))


def test_the_layers_of_a_running_export_are_shown_as_those_of_a_stopped_one(lab):
    top = qemu.chain(lab.pool, "1M", ["write 0 64k"], ["write 64k 64k"])
    for source in lab.target().uri(top.name), top:
        stopped = json.loads(run("bassline", "image", "info", source, "--json"))
        export = lab.export(source)
        for how in [source], ["--control", export.control]:
            running = json.loads(run("bassline", "image", "info", *how, "--json"))
            assert running["layers"][0].pop("allocated")
            stopped["layers"][0].pop("allocated", None)
            assert running == stopped
        assert not export.stop()


def test_a_backing_whose_format_is_in_doubt_is_not_guessed(lab):
    qemu.create(lab.dir / "base.qcow2", MIB).rename(base := lab.dir / "base.img")
    create = "bassline", "image", "create", (top := lab.dir / "top.qcow2"), "--backing", base
    assert "--backing-format" in refused(*create)
    run(*create, "--backing-format", "qcow2")
    facts = qemu.info(top)
    assert (facts["backing-filename"], facts["virtual-size"]) == ("base.img", MIB)


async def test_a_layer_past_the_limit_is_not_made(tmp_path, monkeypatch):
    monkeypatch.setattr(opening, "QCOW2_MAX_LAYERS", 3)
    top, third, fourth = qemu.chain(tmp_path, MIB, [], []), tmp_path / "3.qcow2", tmp_path / "4"
    async with Opener(Settings()) as opener:
        await derive_image(opener, third, None, Layout(), top)
        with pytest.raises(InvalidError, match="more than 3 layers"):
            await derive_image(opener, fourth, None, Layout(), third)
    assert not fourth.exists()


async def test_the_state_of_the_index_follows_the_layers(tmp_path):
    top = qemu.chain(tmp_path, MIB, [], [], [])
    async with Opener(Settings()) as opener:

        async def state(path):
            return (await describe_chain(opener, path)).index_state

        assert await state(top) == "none"
        await index_chain(opener, top)
        assert await state(top) == "current"
        assert await state(qemu.create(tmp_path / "3.qcow2", backing=top.name)) == "partial"
        qemu.io(tmp_path / "0.qcow2", "write 0 1")
        assert await state(top) == "stale"


@pytest.mark.parametrize(
    ("harm", "words"),
    [
        (os.unlink, "No such file"),
        (lambda path: path.write_bytes(b"rubbish"), "not a qcow2 image"),
        (lambda path: path.write_bytes(path.with_name("1.qcow2").read_bytes()), "leads back"),
    ],
)
def test_a_broken_chain_is_shown_as_far_as_it_goes(tmp_path, harm, words):
    top = qemu.chain(tmp_path, MIB, [], [], [])
    harm(tmp_path / "0.qcow2")
    done = attempt("bassline", "image", "info", top)
    rows = [line.split() for line in done.stdout.splitlines()[1:]]
    assert [row[0] for row in rows[:3]] == ["2.qcow2", "1.qcow2", "0.qcow2"]
    assert (done.returncode, rows[-1][-1]) == (1, "unusable")
    assert words in done.stderr


def test_an_absolute_backing_name_outside_the_pool_is_refused_with_its_cure(lab):
    base = qemu.create(lab.dir / "base.qcow2", MIB)
    qemu.create(lab.pool / "top.qcow2", backing=base)
    assert "qemu-img rebase -u" in refused(
        "bassline", "image", "index", lab.target().uri("top.qcow2")
    )


async def test_a_volume_named_qcow2_is_an_image_and_its_size_is_the_guest_s(tmp_path):
    run("bassline", "volume", "create", path := tmp_path / "a.qcow2", "1000")
    assert qemu.info(path)["virtual-size"] == 1024
    run("bassline", "volume", "resize", path, "1G")
    assert qemu.info(path)["virtual-size"] == 1 << 30
    qemu.check(path)
    async with Initiator() as initiator:
        await initiator.create(other := tmp_path / "b.qcow2", MIB)
    assert qemu.content(other) == bytes(MIB)
