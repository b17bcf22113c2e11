"""Moving between the targets of a source. The clock is virtual, so its times are exact."""

import asyncio
import copy
import dataclasses
import json
from contextlib import contextmanager

import pytest

from bassline.common.eager import detach
from bassline.common.errors import (
    BusyError,
    DeniedError,
    FencedError,
    LinkError,
    NotFoundError,
    StorageError,
)
from bassline.common.rotation import Rotating
from bassline.common.wire.frames import Op
from bassline.initiator.disks.settings import Settings
from bassline.target.access import Access
from bassline.target.connection import Connection, Target
from bassline.target.leases import Leases
from tests.simulation.rig import OLD, simulated, source
from tests.simulation.store import Pool, PoolStore

OTHER = b"x" * len(OLD)
LONG = 100


class Node:
    """A further target. `says` adds keys to its replies; `trouble` fails or delays its store."""

    def __init__(self, rig, name, pool, /, *, access=None, **says):
        self.name, self.says, self.trouble = name, says, {}
        self._network, self._frozen = rig.network, False
        store = PoolStore(pool)
        store.identity = None
        for method in ("info", "open"):
            setattr(store, method, self._troubled(method, getattr(store, method)))
        self.target = Target(Leases(store), Rotating.fixed(access or Access()))
        rig.network.others[name] = self._accept

    def _troubled(self, name, method):
        async def call(*arguments, **options):
            if isinstance(trouble := self.trouble.get(name), Exception):
                raise trouble
            if trouble:
                await asyncio.sleep(trouble)
            return await method(*arguments, **options)

        return call

    def _accept(self):
        connection = Connection(self.target)
        send, parse = connection.send_frame, connection.parse

        def send_frame(frame, tag, **options):
            if not frame.status and bytes(frame.payload[:2]) == b'{"':
                frame = frame._replace(
                    payload=json.dumps(json.loads(frame.payload) | self.says).encode()
                )
            if not self._frozen:
                send(frame, tag, **options)

        connection.send_frame, connection.parse = send_frame, lambda: self._frozen or parse()
        return connection

    def freeze(self):
        """It still accepts connections, and says nothing."""
        self._frozen = True

    def kill(self):
        self._network.barred.add(self.name)
        for connection in list(self.target.connections):
            connection.abort(LinkError("killed"))

    def revive(self):
        self._network.barred.discard(self.name)


def nodes(rig, names, **options):
    if "disk" not in rig.pool.disks:
        rig.pool.add("disk", OLD)
    return [Node(rig, name, rig.pool, **options) for name in names]


def stranger(rig, name, **says):
    """Its pool is another, with a volume of the same name that has never had a writer either."""
    (pool := Pool(rig.power)).add("disk", OTHER)
    node = Node(rig, name, pool, **says)
    node.disks = pool.disks
    return node


def place(volume):
    figures = volume.figures()
    return figures.get("target", "").partition(":")[0], figures["failovers"]


@contextmanager
def within(seconds):
    began = asyncio.get_running_loop().time()
    yield
    assert asyncio.get_running_loop().time() - began < seconds


@simulated
async def test_each_loss_moves_on_to_the_next_target_with_what_was_unflushed(rig):
    a, b, _ = nodes(rig, "abc")
    volume, disk = await rig.open(route="a,b,c", cache="none"), rig.pool.disks["disk"]
    assert place(volume) == ("a", 0)
    await volume.write(0, b"kept")
    a.kill()
    await asyncio.sleep(1)
    assert place(volume) == ("b", 1)
    a.revive()
    disk.content[:4] = b"lost"
    b.kill()
    await volume.flush()
    assert (place(volume), disk.durable[:4]) == (("c", 2), b"kept")


@simulated
async def test_fifteen_silent_targets_cost_a_short_pause_and_are_all_hung_up_on(rig):
    *silent, last = nodes(rig, "abcdefghijklmnop")
    volume = await rig.open(route=",".join("abcdefghijklmnop"), cache="none")
    for node in silent:
        node.freeze()
    with within(6):
        await volume.write(0, b"new")
    await asyncio.sleep(0.1)
    assert [node for node in (*silent, last) if node.target.connections] == [last]


@pytest.mark.parametrize("method", ["info", "open"])
@pytest.mark.parametrize("trouble", [LONG, StorageError("the cluster is unreachable")])
@simulated
async def test_a_target_that_logs_in_but_cannot_serve_is_passed_over(rig, method, trouble):
    a, b, _ = nodes(rig, "abc")
    b.trouble[method] = trouble
    with within(7):
        await (await rig.open(route="b,c")).close()
    volume = await rig.open(route="a,b,c", cache="none")
    a.kill()
    with within(7):
        await volume.write(0, b"new")
    await asyncio.sleep(LONG)  # what it was asked long ago does no harm when it comes round
    await volume.flush()
    assert place(volume) == ("c", 1)


@simulated
async def test_a_target_that_loses_its_store_in_service_is_left_and_a_slow_one_is_not(rig):
    a, b = nodes(rig, "ab")
    volume, usual = await rig.open(route="a,b", cache="none"), rig.pool.gate

    async def stalled_read():
        async def once(op, done):
            rig.pool.gate = usual
            await asyncio.sleep(60)

        rig.pool.gate = once
        assert await volume.read(0, 1) == b"o"

    await stalled_read()
    a.trouble["info"] = b.trouble["info"] = LONG
    await stalled_read()
    assert (place(volume), volume.figures()["reconnects"]) == (("a", 0), 0)
    await asyncio.sleep(LONG)
    b.trouble.clear()
    with within(7):
        await stalled_read()
    await asyncio.sleep(LONG)
    assert place(volume) == ("b", 1)


@simulated
async def test_targets_that_are_all_slow_to_open_are_given_the_time(rig):
    a, *others = nodes(rig, "abc")
    volume = await rig.open(route="a,b,c", cache="none")
    for node in others:
        node.trouble["open"] = 15
    a.kill()
    await volume.write(0, b"new")


@simulated
async def test_a_target_that_resumes_only_some_volumes_is_left(rig):
    a, *_ = nodes(rig, "abc")
    opener = rig.initiator(cache="none")
    volumes = [await rig.open(name, opener, route="a,b,c") for name in ("disk", "second")]
    async with await rig.open("second", route="b", read_only=True):
        a.kill()
        for volume in volumes:
            await volume.write(0, b"new")
    await asyncio.sleep(1)
    assert place(volumes[0]) == ("c", 2)


@simulated
async def test_a_target_that_returns_is_found_while_another_stays_silent(rig):
    a, b = nodes(rig, "ab")
    volume = await rig.open(route="a,b", cache="none")
    a.kill()
    b.freeze()
    await asyncio.sleep(2)
    a.revive()
    with within(1.5):
        await volume.write(0, b"new")
    assert place(volume) == ("a", 0)


@simulated
async def test_a_volume_that_is_busy_for_a_moment_is_soon_asked_for_again(rig):
    a, b = nodes(rig, "ab", pool="ours")
    volume = await rig.open(route="a,b", cache="none")
    a.freeze()
    b.trouble["open"] = BusyError("another target is opening it")
    asyncio.get_running_loop().call_later(7, b.trouble.clear)
    with within(9):
        await volume.write(0, b"new")


@simulated
async def test_closing_many_volumes_waits_for_silent_targets_only_once(rig):
    targets, opener = nodes(rig, "ab", pool="ours"), rig.initiator()
    volumes = [await rig.open(f"v{number}", opener, route="a,b") for number in range(9)]
    for node in targets:
        node.freeze()
    with within(15):
        for volume in volumes:
            await volume.close()


@simulated
async def test_a_refusal_is_told_and_hides_no_healthy_target(rig, caplog):
    nodes(rig, "a", access=Access(secret=b"s" * 32))
    nodes(rig, "b")
    assert place(await rig.open(route="a,b")) == ("b", 0)
    assert "passing over a target: a:13260: the target needs a secret" in caplog.text


@simulated
async def test_when_all_fail_one_line_says_why_for_each(rig):
    a, b, c = nodes(rig, "abc")
    nodes(rig, "de", access=Access(secret=b"s" * 32))
    volume = await rig.open(route="a,b,c,d", cache="none", timeout=30)
    a.kill()
    b.freeze()
    c.trouble["info"] = StorageError("the cluster is unreachable")
    each = r"a:13260: Connection refused.*b:13260: login took.*c:13260: the cluster.*d:.* secret"
    with pytest.raises(StorageError, match=f"away for 30 s.*{each}"):
        await volume.read(0, 1)
    with pytest.raises(LinkError, match=each):
        await rig.open(route="a,b,c,d")
    with pytest.raises(DeniedError, match=r"d:13260: .* secret.*e:13260: .* secret"):
        await rig.open(route="d,e")


@simulated
async def test_a_target_that_lacks_the_volume_is_passed_over_unless_all_do(rig, caplog):
    (b,) = nodes(rig, "b")
    stranger(rig, "a").disks.clear()
    volume = await rig.open(route="a,b")
    assert place(volume) == ("b", 0)
    with pytest.raises(NotFoundError):
        await rig.initiator().open(source("missing", "a,b"))
    with pytest.raises(BusyError):
        await rig.open(route="a,b")
    b.kill()
    with pytest.raises(NotFoundError):
        await rig.open(route="a,b")
    assert "no volume disk | cannot reach the target at b:13260" in caplog.text


@pytest.mark.parametrize("read_only", [False, True])
@pytest.mark.parametrize("pools", [(None, None), ("ours", "theirs"), ("ours", None)])
@simulated
async def test_a_target_of_another_pool_gets_nothing_and_fences_nobody(rig, read_only, pools):
    (a,), b = nodes(rig, "a", pool=pools[0]), stranger(rig, "b", pool=pools[1])
    opener = rig.initiator(cache="none")
    volume = await rig.open("disk", opener, route="a,b", read_only=read_only)
    if not read_only:
        await volume.write(1, b"new")
    a.kill()
    read = detach(volume.read(0, 1))
    await asyncio.sleep(0.1)
    with pytest.raises(LinkError, match="pool"):
        await opener.remove(source("disk", "a,b"))
    await asyncio.sleep(60)
    a.trouble["info"] = 3  # the wrong one always answers first
    a.revive()
    assert await read == b"o"
    await volume.flush()
    assert (place(volume), b.disks["disk"].content) == (("a", 0), OTHER)


@pytest.mark.parametrize("proof", ["pool", "stamp"])
@simulated
async def test_a_reader_moves_to_a_target_that_shows_the_same_volume(rig, proof):
    a, _ = nodes(rig, "ac", **{proof: "ours"})
    stranger(rig, "b", **{proof: "theirs"})
    volume = await rig.open(route="a,b,c", read_only=True)
    a.kill()
    with within(1):
        assert await volume.read(0, 1) == b"o"
    assert place(volume) == ("c", 1)


@simulated
async def test_a_command_does_not_go_on_in_another_pool(rig):
    (a,), b = nodes(rig, "a"), stranger(rig, "b")
    opener, new = rig.initiator(), source("new", "a,b")
    await opener.create(new, 1)
    b.disks["new"] = b.disks["disk"]
    a.kill()
    await asyncio.sleep(1)
    for step in (opener.open(new), opener.remove(new)):
        with pytest.raises(LinkError, match="b:13260: nothing shows that it serves the same pool"):
            await step


@simulated
async def test_a_spare_target_of_the_same_pool_can_fence(rig):
    a, _ = nodes(rig, "ab", pool="ours")
    volume = await rig.open(route="a,b", cache="none")
    await (await rig.open(route="b", force=True)).close()
    a.kill()
    with pytest.raises(FencedError):
        await volume.write(0, b"stale")


@simulated
async def test_a_target_that_has_been_shut_out_of_its_store_costs_only_a_pause(rig):
    nodes(rig, "ab")
    volume, usual = await rig.open(route="a,b", cache="none"), rig.pool.gate

    async def once(op, done):
        rig.pool.gate = usual
        raise FencedError("this target is blocklisted")

    rig.pool.gate = once
    await volume.write(0, b"new")
    assert (rig.pool.disks["disk"].content[:3], place(volume)) == (b"new", ("b", 1))


@simulated
async def test_what_a_target_calls_durable_is_not_sent_again(rig):
    a, b = nodes(rig, "ab", durable=True)
    volume = await rig.open(route="a,b", cache="none")
    await volume.write(0, b"new")
    assert volume.figures()["unflushed_bytes"] == 0
    a.kill()
    assert await volume.read(0, 3) == b"new"
    assert b.target.requests[Op.WRITE] == 0


@simulated
async def test_older_changes_never_land_on_top_of_durable_ones(rig):
    (a,), (b, _) = nodes(rig, "a"), nodes(rig, "bc", durable=True)
    volume = await rig.open(route="a,b,c", cache="none")
    await volume.write(0, b"old")
    a.kill()
    await volume.write(0, b"new")
    b.kill()
    assert await volume.read(0, 3) == b"new"


@simulated
async def test_the_order_of_targets_does_not_split_a_connection(rig):
    a, b = nodes(rig, "ab")
    opener = rig.initiator()
    await rig.open("disk", opener, route="a,b")
    await rig.open("second", opener, route="b,a")
    assert (len(a.target.connections), len(b.target.connections)) == (1, 0)


def test_only_a_keep_alive_that_nobody_chose_is_shortened_for_several_targets():
    default = Settings()
    assert (default, json.dumps(default.keepalive)) == (Settings(keepalive=5), "5.0")
    for settings in (default, dataclasses.replace(default, timeout=1), copy.deepcopy(default)):
        assert (settings.keepalive_for(1), settings.keepalive_for(2)) == (5, 1)
    assert Settings(keepalive=5.0).keepalive_for(2) == 5
