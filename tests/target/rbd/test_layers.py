"""Chains, overlays and container images, through a target on RBD."""

import json
import random

import pytest

from bassline.common.limits import MIB
from tests.support import qemu
from tests.support.libnbd import Client
from tests.support.programs import refused, run

SIZE = 2 * MIB


@pytest.fixture
def target(ceph, place, lab):
    return ceph.target(lab, place)


@pytest.fixture
def model(lab, target):
    model = lab.volume("base.img", SIZE)
    run("bassline", "copy", lab.pool / "base.img", target.uri("base.img"))
    return model


def scribble(client, model, seed):
    at = (rng := random.Random(seed)).randrange(SIZE - 70_000)
    model[at : at + 70_000] = data = rng.randbytes(70_000)
    client.write(at, data)
    client.flush()


def shown(lab, source):
    run("bassline", "copy", source, copy := lab.dir / "copy.img", "--overwrite")
    return copy.read_bytes()


def test_a_chain_is_snapshotted_indexed_and_merged(ceph, place, lab, target, model):
    run(
        "bassline",
        "image",
        "create",
        top := target.uri("top.qcow2"),
        "--backing",
        target.uri("base.img"),
    )
    export = lab.export(top)
    with Client(export.uri) as client:
        for number in range(3):
            scribble(client, model, number)
            run("bassline", "image", "snapshot", "--control", export.control, f"{number}.qcow2")
        scribble(client, model, "last")
    assert export.stop() == 0
    run("bassline", "image", "index", top)
    assert json.loads(run("bassline", "image", "info", top, "--json"))["index"] == "current"
    assert shown(lab, top) == model
    run("bassline", "image", "merge", top, "--base", "0.qcow2", "--into", "2.qcow2", "--delete")
    assert shown(lab, top) == model
    for name in "base.img", "0.qcow2", "2.qcow2", "top.qcow2":
        (lab.pool / name).write_bytes(ceph.export(f"{place}/{name}"))
    qemu.img("check", lab.pool / "top.qcow2")
    assert qemu.content(lab.pool / "top.qcow2") == model


def test_an_overlay_works_and_notices_one_changed_byte_below(lab, target, model):
    upper, lower = target.uri("vms/top.bcow"), target.uri("base.img")
    run("bassline", "overlay", "create", upper, "--lower", lower)
    export = lab.export(upper)
    with Client(export.uri) as client:
        scribble(client, model, 1)
    assert export.stop() == 0
    assert lab.export(lower, "--ignore-dependants").stop() == 0  # a writer that changes nothing
    assert shown(lab, upper) == model
    export = lab.export(lower, "--ignore-dependants")
    with Client(export.uri) as client:
        client.write(5000, bytes([model[5000] ^ 1]))  # in no block that is sampled
    assert export.stop() == 0
    assert "relink" in refused("bassline", "copy", upper, lab.dir / "refused.img")


def test_a_container_image_is_built_replaced_and_extracted(lab, target):
    image = target.uri("images/app.bfs")
    for seed in range(2):
        content = lab.volume("file", MIB + 1, seed)
        run("bassline", "fs", "build", lab.pool, image, "--overwrite")
    run("bassline", "fs", "verify", image)
    run("bassline", "fs", "extract", image, lab.dir / "out")
    assert (lab.dir / "out/file").read_bytes() == content
