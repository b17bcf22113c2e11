"""A commit that is cut off anywhere leaves an overlay that reads as before."""

import itertools
import random
from contextlib import suppress
from pathlib import Path

import pytest

from bassline.common.errors import BusyError, InvalidError
from bassline.common.limits import KIB
from bassline.initiator.formats.overlay.commit import commit_overlay
from bassline.initiator.formats.overlay.describe import describe_overlay
from bassline.initiator.formats.overlay.opening import create_overlay, open_lower, open_overlay
from bassline.initiator.formats.qcow2 import file as qcow2_file
from bassline.initiator.formats.qcow2.create import Layout, create_image
from bassline.initiator.formats.suffixes import format_of
from bassline.initiator.formats.work import StoppedError, Work
from tests.support.powerloss import PowerCutError
from tests.support.storage import PowerLossStorage

UPPER, SIZE = Path("up.bcow"), 48 * KIB
RESIZES = {"same": [], "grown": [70_144], "cut": [20_480], "cut and grown": [9216, 60_416]}


async def contents(storage, source=UPPER):
    async with await open_lower(storage, source, format_of(source), ()) as device:
        return bytes(await device.read(0, device.size))


async def changed_overlay(lower, kind="multi", sizes=()):
    rng = random.Random(0)
    storage, model = PowerLossStorage(cache=0), bytearray(rng.randbytes(SIZE))
    if lower.suffix == ".qcow2":
        await create_image(storage, lower, SIZE, Layout(cluster_size=4096))
    elif lower.suffix == ".bcow":
        await storage.create(Path("bottom"), SIZE)
        await create_overlay(storage, lower, Path("bottom"))
    else:
        await storage.create(lower, SIZE)
    async with await open_lower(storage, lower, format_of(lower), (), read_only=False) as device:
        await device.write(0, bytes(model))
    await create_overlay(storage, UPPER, lower, kind=kind)
    async with await open_overlay(storage, UPPER, read_only=False) as overlay:
        for size in sizes:
            await overlay.resize(size)
            model = model[:size].ljust(size, b"\0")
        await overlay.zero(4000, 5000)
        model[4000:9000] = bytes(5000)
        for offset, length in (100, 410), (12288, 4096), (len(model) - 700, 600):
            model[offset : offset + length] = data = rng.randbytes(length)
            await overlay.write(offset, data)
    return storage, model


@pytest.mark.parametrize("sizes", RESIZES)
@pytest.mark.parametrize(
    ("lower", "kind"),
    [("base", "multi"), ("base", "sparse"), ("base.qcow2", "single"), ("base.bcow", "multi")],
)
async def test_a_commit_survives_a_power_loss_at_every_write(lower, kind, sizes, monkeypatch):
    monkeypatch.setattr(qcow2_file, "_LEAST_GROWTH", 0)
    storage, model = await changed_overlay(lower := Path(lower), kind, RESIZES[sizes])
    crashes = []
    storage.power.on_change = lambda: crashes.extend(storage.survivors() for _ in range(2))
    await commit_overlay(storage, UPPER)
    assert not storage.open_devices()
    assert await contents(storage, lower) == model
    for files in [*crashes, storage.survivors()]:
        after = PowerLossStorage(files, cache=0)
        assert await contents(after) == model
        await commit_overlay(after, UPPER)
        assert await contents(after) == await contents(after, lower) == model
        found = await describe_overlay(after, UPPER)
        assert (found.upper_blocks, found.pending_copies, found.committing) == (0, 0, False)


async def stopped_commit():
    storage, model = await changed_overlay(Path("base"))
    (work := Work()).stopping = True
    with pytest.raises(StoppedError):
        await commit_overlay(storage, UPPER, work)
    assert (await describe_overlay(storage, UPPER)).committing
    return storage, model


async def test_an_overlay_can_be_written_between_two_attempts():
    storage, model = await stopped_commit()
    async with await open_overlay(storage, UPPER, read_only=False) as overlay:
        await overlay.write(0, b"later")
    assert await contents(storage) == b"later" + model[5:]
    await commit_overlay(storage, UPPER)
    assert await contents(storage, Path("base")) == b"later" + model[5:]


async def test_an_interrupted_commit_does_not_accept_just_any_lower_layer():
    storage, _ = await stopped_commit()
    with pytest.raises(InvalidError, match="other data"):
        await commit_overlay(PowerLossStorage(storage.contents() | {"base": bytes(SIZE)}), UPPER)


async def test_a_lower_layer_that_another_overlay_has_open_is_left_alone():
    storage, _ = await changed_overlay(base := Path("base"))
    before = await contents(storage, base)
    await create_overlay(storage, other := Path("other.bcow"), base)
    async with await open_overlay(storage, other, read_only=False):
        with pytest.raises(BusyError):
            await commit_overlay(storage, UPPER)
    found = await describe_overlay(storage, UPPER)
    assert (found.committing, found.problem) == (False, None)
    assert await contents(storage, base) == before


async def test_a_commit_that_is_killed_anywhere_survives_a_later_power_loss():
    """What the commit left in the page cache must not make the old journal's pages seem free."""

    def kill_at_the_last():
        if next(changes) == last:
            storage.power.kill()

    for last in itertools.count(1):
        (storage, model), changes = await changed_overlay(Path("base")), itertools.count(1)
        storage.power.on_change = kill_at_the_last
        with suppress(PowerCutError):
            await commit_overlay(storage, UPPER)
        if next(changes) <= last:
            break
        async with await open_overlay(storage, UPPER, read_only=False) as overlay:
            await overlay.write(0, bytes(model))
            crashes = [storage.survivors() for _ in range(15)]
        for files in crashes:
            assert await contents(PowerLossStorage(files, cache=0)) == model
