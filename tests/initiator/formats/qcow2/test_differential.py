"""QEMU and Bassline take turns on random chains, and must always see the same disk."""

import random
from contextlib import AsyncExitStack

import pytest

from bassline.common.limits import KIB, MIB
from bassline.initiator import Settings
from bassline.initiator.disks.opener import Opener
from bassline.initiator.formats.qcow2.chain import Chain
from bassline.initiator.formats.qcow2.indexing import write_index
from bassline.target.folder import FolderStore
from tests.support import qemu
from tests.support.chains import (
    SEEDS,
    RandomChain,
    cramp,
    qemu_changes,
    random_options,
    random_range,
    random_size,
    size_of,
)
from tests.support.model import churn
from tests.support.programs import attempt
from tests.support.served import served
from tests.support.storage import PowerLossStorage, dump

MOST = 3 * MIB


async def assert_reads(rng, device, model):
    for _ in range(20):
        offset, length = random_range(rng, min(device.size, MOST))
        length = min(length, 5000)
        qemu.assert_same(await device.read(offset, length), model[offset : offset + length])
    qemu.assert_same(await device.read(0, device.size), model)
    async for offset, length, hole in device.all_extents(0, device.size):
        assert not hole or model[offset : offset + length] == bytes(length)


async def our_turn(rng, device, model, may_resize):
    for _ in range(rng.randint(1, 12)):
        (offset, length), dice = random_range(rng, device.size), rng.random()
        if dice < 0.5:
            model[offset : offset + length] = data = rng.randbytes(length)
            await device.write(offset, data)
        elif dice < 0.7:
            model[offset : offset + length] = bytes(length)
            await device.zero(offset, length, allocate=dice < 0.55)
        elif dice < 0.8:
            await device.trim(offset, length)
            after = bytes(await device.read(offset, length))
            pairs = zip(after[::97], model[offset : offset + length : 97], strict=True)
            assert all(new in (0, old) for new, old in pairs), "a trim brought up other data"
            model[offset : offset + length] = after
        elif dice < 0.9:
            await device.flush()
        elif may_resize:
            await device.resize(size := random_size(rng, MOST))
            model[:] = model[:size].ljust(size, b"\0")


def qemus_turn(rng, chain):
    number, dice = rng.randrange(len(chain.layers)), rng.random()
    layer = chain.layers[number]
    if dice < 0.3:
        qemu_changes(rng, layer)
    elif dice < 0.45 and not qemu.info(layer).get("snapshots"):
        # It may refuse: QEMU cannot grow version 2 over a larger backing file.
        flags = "--shrink", "-f", qemu.format_of(layer)
        attempt("qemu-img", "resize", *flags, layer, random_size(rng, MOST))
    elif dice < 0.6 and number and not qemu.info(chain.layers[number - 1]).get("snapshots"):
        attempt("qemu-img", "commit", layer)
    elif dice < 0.7 and number > 1:
        below = chain.layers[number - 2]
        unsafe = rng.choice([[], ["-u"]])
        qemu.img("rebase", *unsafe, "-b", below.name, "-F", qemu.format_of(below), layer)
        del chain.layers[number - 1]
    elif dice < 0.9:
        size = rng.choice([size_of(chain.top), random_size(rng, MOST)])
        chain.add_layer(rng, f"{rng.random()}.qcow2", size, random_options(rng))
        return
    else:
        chain.snapshot(rng)
    # What a snapshot shows depends on the layers below, and its view on the present size.
    chain.snapshots = {name: qemu.content(chain.top, name) for name in chain.snapshots}


@pytest.mark.parametrize("seed", SEEDS)
async def test_qemu_and_bassline_take_turns_on_a_random_chain(seed, tmp_path, monkeypatch):
    rng = random.Random(seed)
    chain = RandomChain(rng, tmp_path, most=MOST)
    if seed % 2:
        cramp(monkeypatch)
    async with AsyncExitStack() as exits:
        locate = tmp_path.joinpath
        if seed % 3 == 0:
            locate = (await exits.enter_async_context(served(FolderStore(tmp_path)))).source
        settings = Settings(cache=rng.choice(["writeback", "none"]), cache_size=2 * MIB)
        opener = await exits.enter_async_context(Opener(settings))
        for turn in range(3):
            if turn:
                qemus_turn(rng, chain)
            model, source = bytearray(qemu.content(chain.top)), locate(chain.top.name)
            leaks = qemu.check(chain.top, leaks=True)["leaks"]  # QEMU has a few of its own
            if len(chain.layers) > 1 and rng.random() < 0.5:
                async with await opener.open(source, read_only=True) as device:
                    await write_index(opener, source, device.stack.view.backing)
                    await assert_reads(rng, device, model)
            async with await opener.open(source) as device:
                if rng.random() < 0.5:
                    await assert_reads(rng, device, model)
                await our_turn(rng, device, model, may_resize=not chain.snapshots)
                await assert_reads(rng, device, model)
            qemu.assert_same(qemu.content(chain.top), model)
            assert qemu.check(chain.top, leaks=bool(leaks))["leaks"] == leaks
            for name, held in chain.snapshots.items():
                qemu.assert_same(qemu.content(chain.top, name), held)


@pytest.mark.parametrize("seed", SEEDS[::3])
async def test_overlapping_requests_on_a_cramped_chain_match_a_model(seed, tmp_path, monkeypatch):
    rng = random.Random(seed)
    chain = RandomChain(rng, tmp_path, most=MIB, largest_cluster=128 * KIB)
    cramp(monkeypatch)
    cache = rng.choice([0, 256 * KIB])
    storage = PowerLossStorage.of(tmp_path, seed=seed, cache=cache, jittery=True)
    async with await Chain.open(storage, chain.top, read_only=False) as device:
        model = await churn(device, qemu.content(chain.top), seed, steps=250, workers=12)
        await model.check(0, device.size, device.read(0, device.size))
        seen = await device.read(0, device.size)
    dump(storage.survivors(), tmp_path)
    qemu.assert_same(qemu.content(chain.top), seen)
    qemu.check(chain.top)
    for name, held in chain.snapshots.items():
        qemu.assert_same(qemu.content(chain.top, name), held)
