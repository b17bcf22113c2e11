import itertools
import json
import random

import pytest

from bassline.common.limits import KIB, MIB
from bassline.initiator.disks.opener import Opener
from bassline.initiator.disks.settings import Settings
from bassline.initiator.formats.qcow2.diff import changes_since
from bassline.initiator.formats.qcow2.indexing import index_chain
from tests.support import qemu
from tests.support.chains import RandomChain
from tests.support.libnbd import Client
from tests.support.programs import refused, run


@pytest.mark.parametrize("seed", range(10))
async def test_a_diff_turns_the_old_disk_into_the_new(tmp_path, seed):
    layers = RandomChain(random.Random(seed), tmp_path, most=MIB, largest_cluster=128 * KIB).layers
    contents = {layer: qemu.content(layer) for layer in layers}
    async with Opener(Settings()) as opener:
        if seed % 2:
            await index_chain(opener, layers[-1])
        for old, new in itertools.combinations(layers, 2):
            async with changes_since(opener, new, old.name) as (size, extents):
                backup, end = bytearray(contents[old][:size].ljust(size, b"\0")), 0
                async for offset, length, hole in extents:
                    assert offset >= end
                    end = offset + length
                    backup[offset:end] = bytes(length) if hole else contents[new][offset:end]
            qemu.assert_same(backup, contents[new])


def test_two_snapshots_are_compared_exactly_while_the_top_is_written(lab):
    tuesday = ["write 64k 128k", "write -z 1M 64k", "write 511M 2M"]
    qemu.chain(lab.pool, 1024 * MIB, ["write 0 2M"], ["write 4M 64k"], tuesday, [])
    target = lab.target()
    with Client(lab.export(target.uri("3.qcow2")).uri) as client:
        client.write(8 * MIB, b"today")
        diff = "bassline", "image", "diff", target.uri("2.qcow2"), "--since"
        report = json.loads(run(*diff, target.uri("1.qcow2"), "--json"))
        assert report["size"] == 1024 * MIB
        assert report["extents"] == [
            {"offset": 64 * KIB, "length": 128 * KIB, "zero": False},
            {"offset": MIB, "length": 64 * KIB, "zero": True},
            {"offset": 511 * MIB, "length": 2 * MIB, "zero": False},
        ]
        assert run(*diff, "0.qcow2").splitlines()[3].split() == ["4194304", "65536", "data"]
        assert "is not a layer" in refused(*diff, "3.qcow2")
        assert "take a snapshot" in refused(*diff[:3], target.uri("3.qcow2"), "--since", "2.qcow2")
