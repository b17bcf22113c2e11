"""No command spoils an image that it was not given."""

import json

import pytest

from bassline.common.limits import MIB
from tests.support import qemu
from tests.support.libnbd import Client
from tests.support.programs import refused, run

FLAG = "--ignore-dependants"


@pytest.fixture
def base(lab):
    lab.volume("base.img", MIB)
    return lab.pool / "base.img"


def test_every_command_that_would_spoil_a_closed_clone_is_refused(lab, base):
    qemu.create(lab.pool / "clone.qcow2", "1M", "base.img")
    lab.volume("other.img", MIB, seed=1)
    target, before = lab.target(), base.read_bytes()
    layer, other, upper = map(target.uri, ("base.img", "other.img", "upper.bcow"))
    run("bassline", "overlay", "create", upper, "--lower", layer)
    for words in (
        ["volume", "remove", layer],
        ["volume", "rename", base, "new.img"],
        ["volume", "resize", layer, "2M"],
        ["copy", other, layer, "--overwrite"],
        ["overlay", "commit", upper],
        ["export", layer, "--socket", lab.socket_path()],
        ["up", lab.pool, "--volume", "base.img", "--socket", lab.socket_path()],
        ["replay", lab.dir / "trace", layer, "--overwrite"],
        ["fs", "build", lab.dir / "tree", layer, "--overwrite"],
    ):
        said = refused("bassline", *words)
        assert "clone.qcow2" in said
        assert ("upper.bcow" in said) != (words[0] == "overlay")
        assert FLAG in said
    assert base.read_bytes() == before
    run("bassline", "volume", "remove", layer, FLAG)
    assert not base.exists()


def test_the_advice_frees_the_layer(lab, base):
    clone, before = qemu.create(lab.pool / "a clone.qcow2", "1M", "base.img"), base.read_bytes()
    run("sh", "-c", refused("bassline", "volume", "remove", base).split("`")[1])
    run("bassline", "volume", "remove", base)
    qemu.assert_same(qemu.content(clone), before)


def test_a_guest_that_writes_a_header_keeps_no_disk_from_being_served(lab, base):
    guest = qemu.create(lab.pool / "guest.qcow2", "1M", "base.img").rename(lab.pool / "guest.img")
    with guest.open("r+b") as disk:
        disk.truncate(4 * MIB)
    target = lab.target()
    assert "guest.img seems to rest on it" in lab.export(target.uri("base.img")).log
    assert "looks like a qcow2 image" in lab.export(target.uri("guest.img")).log


def test_a_killed_export_gets_its_writes_back_whatever_has_been_put_on_its_disk(lab, base):
    export = lab.export(base)
    with Client(export.uri) as client:
        client.write(0, b"acknowledged")
        qemu.img("create", "-fqcow2", "-u", "-b", "base.img", "-Fraw", lab.pool / "c.qcow2", "1M")
        export.kill()
    assert lab.export(base).stop() == 0
    assert base.read_bytes().startswith(b"acknowledged")


def test_a_volume_is_renamed_with_its_index_and_a_rerun_finishes(lab):
    qemu.chain(lab.pool, "1M", ["write -P 1 0 1M"], [], [])
    target, expected = lab.target(), qemu.content(lab.pool / "2.qcow2")
    run("bassline", "image", "index", old := target.uri("2.qcow2"))
    for name, why in ("1.qcow2", "already exists"), ("a/b", "its folder"), ("a.index", "own files"):
        assert why in refused("bassline", "volume", "rename", old, name)
    renamed = json.loads(run("bassline", "volume", "rename", old, "web.qcow2", "--json"))
    assert renamed == {"source": old, "destination": target.uri("web.qcow2")}
    qemu.assert_same(qemu.content(lab.pool / "web.qcow2"), expected)

    (lab.pool / "web.qcow2").rename(lab.pool / "db.qcow2")  # as a killed rename leaves it
    run("bassline", "volume", "rename", lab.pool / "web.qcow2", "db.qcow2")
    assert [path.name for path in lab.pool.glob("*.index")] == ["db.qcow2.index"]
    (lab.pool / "db.qcow2").unlink()  # and a killed removal
    assert "no volume" in refused("bassline", "volume", "remove", target.uri("db.qcow2"))
    assert not list(lab.pool.glob("*.index"))


def test_a_volume_in_use_keeps_its_name(lab, base):
    lab.export(source := lab.target().uri("base.img"))
    assert "open for writing" in refused("bassline", "volume", "rename", source, "new.img")
    assert "locked" in refused("bassline", "volume", "rename", base, "new.img")
