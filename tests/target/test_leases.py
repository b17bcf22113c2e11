"""One writer or many readers, and what becomes of an initiator that returns too late."""

import asyncio

import pytest

from bassline.common.eager import detach
from bassline.common.errors import BusyError, FencedError
from bassline.common.limits import (
    GRACE_SECONDS,
    INITIATOR_PATIENCE,
    KEEPALIVE_SECONDS,
    TARGET_PATIENCE,
)
from tests.simulation.rig import OLD, simulated

LAPSE = (TARGET_PATIENCE + 1) * KEEPALIVE_SECONDS


async def assert_fenced(volume):
    requests = [volume.read(0, 4), volume.extents(0, 4)]
    if not volume.read_only:
        requests += [volume.write(0, b"late"), volume.zero(0, 8192), volume.flush()]
    for request in requests:
        with pytest.raises(FencedError):
            await request
    assert volume.figures()["state"] == "fenced"


@pytest.mark.parametrize(("first", "second"), [(False, False), (False, True), (True, False)])
@simulated
async def test_a_refusal_names_the_holder(rig, first, second):
    await rig.open(name="disk", route="alpha", read_only=first)
    with pytest.raises(BusyError, match=f"{'reading' if first else 'writing'} by alpha at"):
        await rig.open(read_only=second)


@simulated
async def test_readers_share_a_volume(rig):
    for reader in [await rig.open(read_only=True) for _ in range(3)]:
        assert await reader.read(0, 4) == b"oooo"


@simulated
async def test_a_closed_connection_frees_the_volume_at_once(rig):
    await rig.open()
    rig.network.barred.add("main")
    rig.link.cut()
    assert await (await rig.open(route="other")).read(0, 4) == b"oooo"


@simulated
async def test_an_idle_holder_keeps_its_volume(rig):
    await rig.open()
    await asyncio.sleep(10 * LAPSE)
    with pytest.raises(BusyError):
        await rig.open(route="other")
    assert len(rig.network.ends) == 2


@simulated
async def test_a_silent_holder_stops_serving_before_its_keep_alive_frees_the_volume(rig):
    silent = await rig.open()
    rig.network.barred.add("main")
    rig.link.silence()
    await asyncio.sleep(INITIATOR_PATIENCE * KEEPALIVE_SECONDS + 0.1)
    assert not silent.online
    with pytest.raises(BusyError):
        await rig.open(route="other")
    await asyncio.sleep(2 * KEEPALIVE_SECONDS)
    await rig.open(route="other")


@pytest.mark.parametrize("read_only", [False, True])
@simulated
async def test_force_takes_a_volume_over_at_once(rig, read_only):
    opener = rig.initiator()
    loser, bystander = (
        await rig.open("disk", opener, read_only=read_only),
        await rig.open("b", opener),
    )
    await loser.read(0, 4)
    await bystander.write(0, b"mine")
    winner = await rig.open(route="other", force=True)
    await winner.write(0, b"ours")
    await winner.flush()
    await assert_fenced(loser)
    await bystander.flush()
    assert rig.pool.disks["disk"].content == b"ours" + OLD[4:]
    assert rig.pool.disks["b"].durable[:4] == b"mine"


@simulated
async def test_an_initiator_cannot_force_itself_out(rig):
    """Its connection would live on, so its first cache would never hear of it."""
    opener = rig.initiator()
    first = await rig.open("disk", opener)
    with pytest.raises(BusyError, match=r"stop that first$"):
        await rig.open("disk", opener, force=True)
    await first.write(0, b"mine")
    await first.flush()


@pytest.mark.parametrize("restart", [None, "kill", "lose_power"])
@pytest.mark.parametrize("rival_stays", [False, True])
@pytest.mark.parametrize("read_only", [False, True])
@simulated
async def test_whoever_returns_after_another_writer_is_fenced(rig, read_only, rival_stays, restart):
    late = await rig.open(read_only=read_only)
    await late.read(0, 4)
    if not read_only:
        await late.write(0, b"sent")
        await late.write_back.drain()
        await late.write(2, b"dirt")
    rig.network.barred.add("main")
    rig.link.cut()
    rival = await rig.open(route="other")
    await rival.write(0, b"rival's")
    await (rival.flush() if rival_stays else rival.close())
    if restart:
        getattr(rig, restart)()
        rig.start()
    rig.network.barred.clear()
    await assert_fenced(late)
    await asyncio.sleep(LAPSE)
    assert rig.pool.disks["disk"].content == b"rival's" + OLD[7:]
    assert not rival_stays or await rival.read(0, 7) == b"rival's"


@pytest.mark.parametrize("read_only", [False, True])
@simulated
async def test_whoever_returns_after_another_program_wrote_is_fenced(rig, read_only):
    late = await rig.open(read_only=read_only)
    await late.read(0, 4)
    await rig.stop()
    async with rig.pool.disks["disk"].open() as program:
        await program.write(0, b"else")
    rig.start()
    await asyncio.sleep(1)
    await assert_fenced(late)


@simulated
async def test_a_reader_in_between_delays_a_writer_but_does_not_fence_it(rig):
    writer = await rig.open()
    await writer.write(0, b"mine")
    rig.network.barred.add("main")
    rig.link.cut()
    async with await rig.open(route="other", read_only=True):
        rig.network.barred.clear()
        await asyncio.sleep(LAPSE)
        assert rig.pool.disks["disk"].content == OLD
    await writer.flush()
    assert rig.pool.disks["disk"].durable[:4] == b"mine"


@simulated
async def test_a_write_that_changes_no_cached_byte_is_not_flushed_behind_another_writer(rig):
    late = await rig.open()
    await late.read(0, 4)
    rig.network.barred.add("main")
    rig.link.cut()
    async with await rig.open(route="other") as rival:
        await rival.write(0, b"else")
    asyncio.get_running_loop().call_later(5, rig.network.barred.clear)
    with pytest.raises(FencedError):  # noqa: PT012
        await late.write(0, b"oooo")
        await late.flush()


@pytest.mark.parametrize("way", ["wait", "force"])
@simulated
async def test_a_volume_is_kept_for_a_writer_that_never_returns_only_for_a_while(rig, way):
    await rig.open()
    rig.network.barred.add("main")
    rig.lose_power()
    await asyncio.sleep(100)
    rig.start()
    await asyncio.sleep(GRACE_SECONDS - 1.5)
    with pytest.raises(BusyError, match="try again in 2 s"):
        await rig.open(route="other")
    if way == "wait":
        await asyncio.sleep(2)
    await rig.open(route="other", force=way == "force")


@simulated
async def test_the_record_shows_a_change_that_a_writer_with_a_lost_reply_could_not(rig):
    late, disk = await rig.open(cache="none"), rig.pool.disks["disk"]
    rig.link.peer.hold()
    writing = detach(late.write(0, b"unanswered"))
    await asyncio.sleep(0.1)
    await rig.stop()
    disk.overwrite(OLD)
    rig.start()
    with pytest.raises(FencedError, match="another program has changed"):
        await writing
    assert disk.content == OLD
