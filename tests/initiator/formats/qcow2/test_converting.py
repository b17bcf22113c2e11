import random

import pytest

from bassline.common.limits import KIB, MIB
from bassline.initiator.disks.copying import copy_disk
from bassline.initiator.disks.opener import Opener
from bassline.initiator.disks.settings import Settings
from bassline.target.folder import FolderStore
from tests.support import qemu
from tests.support.chains import RandomChain
from tests.support.programs import refused, run
from tests.support.served import served


@pytest.mark.parametrize("seed", range(6))
async def test_a_chain_is_flattened_to_either_format_in_every_direction(lab, seed):
    top = RandomChain(random.Random(seed), lab.pool, most=MIB, largest_cluster=128 * KIB).top
    content = qemu.content(top)
    async with served(FolderStore(lab.pool)) as target, Opener(Settings(cache="none")) as opener:
        for name in ("flat.qcow2", "flat.img"):
            for source in (top, target.source(top.name)):
                lab.volume(name, 2 * MIB)
                await copy_disk(opener, source, target.source(name), overwrite=True)
                qemu.assert_same(qemu.content(lab.pool / name), content)
                if name.endswith(".qcow2"):
                    qemu.check(lab.pool / name)
                    assert "backing-filename" not in qemu.info(lab.pool / name)


async def test_on_one_target_no_data_crosses_the_wire_and_holes_stay_holes(lab):
    model = lab.volume("base.img", 8 * MIB) + bytes(24 * MIB)
    with (lab.pool / "base.img").open("r+b") as file:
        file.truncate(len(model))
    qemu.io(qemu.create(lab.pool / "top.qcow2", backing="base.img"), "write -P 7 16M 1M")
    model[16 * MIB : 17 * MIB] = b"\7" * MIB
    async with served(FolderStore(lab.pool)) as target, Opener(Settings(cache="none")) as opener:
        for hop in ("top.qcow2", "a.qcow2"), ("a.qcow2", "b.img"), ("b.img", "c.qcow2"):
            await copy_disk(opener, *map(target.source, hop))
        assert sum(opener.session(target.address).wire_bytes) < MIB  # tables, for 27 MiB of data
    for name in ("a.qcow2", "c.qcow2"):
        assert qemu.check(lab.pool / name)["allocated-clusters"] == 9 * 16
    qemu.assert_same(qemu.content(lab.pool / "c.qcow2"), model)


def test_written_zeros_take_no_clusters_and_a_ragged_end_is_padded(lab):
    (raw := lab.dir / "a.img").write_bytes(content := bytes(MIB + 5) + b"x" + bytes(MIB) + b"y")
    run("bassline", "copy", raw, image := lab.dir / "a.qcow2")
    assert qemu.check(image)["allocated-clusters"] == 2
    qemu.assert_same(qemu.content(image), content.ljust(2 * MIB + 512, b"\0"))


def test_a_layer_of_the_source_cannot_be_overwritten(lab):
    top = qemu.chain(lab.pool, MIB, ["write 0 4k"], [])
    before = (base := lab.pool / "0.qcow2").read_bytes()
    copy = "bassline", "copy", top, base, "--overwrite"
    assert "1.qcow2" in refused(*copy)
    assert "locked" in refused(*copy, "--ignore-dependants")
    assert base.read_bytes() == before
