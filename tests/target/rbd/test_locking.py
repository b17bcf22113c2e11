"""One writer or many readers, across targets and against other RBD clients."""

import asyncio
import json
import signal
import time
from contextlib import AsyncExitStack, suppress
from datetime import UTC, datetime

import pytest

from bassline.common.address import Address
from bassline.common.errors import BasslineError, BusyError, FencedError, InvalidError, LinkError
from bassline.common.limits import MIB
from bassline.common.wire.frames import Frame, Op
from bassline.common.wire.login import Terms
from bassline.initiator.remote.connection import dial
from bassline.initiator.remote.credentials import Credentials
from bassline.target.store import OpenRequest
from tests.support.lab import PATIENCE, eventually
from tests.support.programs import attempt
from tests.support.served import served

FEATURES = {"managed": [], "advisory": ["--image-feature", "layering"]}


class Opening:
    """A lease, as an initiator that does nothing by itself would hold it."""

    def __init__(self, stack, number, *, write=True, name="v"):
        self._stack, self._known = stack, None
        self._fields = {"name": name, "write": write, "lease": f"{number:032x}"}

    async def at(self, target, **fields):
        """Opens the volume there, or resumes it if it has been open before."""
        address = getattr(target, "address", None) or Address("127.0.0.1", target.port)
        connection = await dial(address, Credentials("test", None, None), Terms())
        self._stack.callback(connection.abort, LinkError("the test is over"))
        reply = await connection.ask(Op.OPEN, **self._fields, resume=self._known, **fields)
        assert reply.need("durable", bool)
        self.connection, self.handle = connection, reply.need("handle", int)
        self._known = {
            "epoch": reply.need("epoch", str),
            "modified_ns": reply.need("modified_ns", int),
        }
        return self

    async def write(self, data):
        await self.connection.call(Frame(Op.WRITE, self.handle, payload=data))
        self._known["modified_ns"] = (
            await self.connection.call(Frame(Op.FLUSH, self.handle))
        ).offset

    async def read(self, length):
        return bytes((await self.connection.call(Frame(Op.READ, self.handle, 0, length))).payload)

    async def close(self):
        await self.connection.call(Frame(Op.CLOSE, self.handle))


@pytest.fixture
async def opening():
    async with AsyncExitStack() as stack:
        numbers = iter(range(1, 1000))
        yield lambda **options: Opening(stack, next(numbers), **options)


@pytest.fixture
async def targets(ceph, place):
    async with ceph.store(place) as a, ceph.store(place) as b, served(a) as one, served(b) as two:
        yield one, two


@pytest.fixture(params=FEATURES)
def _either_lock(request, ceph, place):
    ceph.run("rbd", "create", f"{place}/v", "--size", "1M", *FEATURES[request.param])


async def dropped(connection):
    await asyncio.to_thread(eventually, lambda: connection.failure)


async def once_free(opening, target):
    deadline = time.monotonic() + PATIENCE
    while time.monotonic() < deadline:
        with suppress(BusyError):
            return await opening.at(target)
        await asyncio.sleep(0.2)
    pytest.fail("the volume never came free")


def blocklist(ceph):
    """Each address, and when it is let in again. Ceph 18 adds a second list, of ranges."""
    listing = ceph.run("ceph", "osd", "blocklist", "ls", "--format", "json")
    entries, _ = json.JSONDecoder().raw_decode(listing.strip())
    return {entry["addr"]: datetime.fromisoformat(entry["until"]) for entry in entries}


@pytest.mark.usefixtures("_either_lock")
async def test_one_writer_or_many_readers(targets, opening):
    a, b = targets
    writer = await opening().at(a)
    for rival in opening(), opening(write=False):
        with pytest.raises(BusyError, match=r"open for writing by Ceph's client\.\d+ at 127"):
            await rival.at(b)
    with pytest.raises(BusyError):
        await b.leases.store.remove("v")
    assert (await b.leases.store.info("v")).other_writers
    await writer.write(b"hello")
    await writer.close()
    readers = [await opening(write=False).at(target) for target in (a, b, a)]
    assert [await reader.read(5) for reader in readers] == [b"hello"] * 3
    await readers.pop(1).close()
    with pytest.raises(BusyError, match=r"open for reading by .* and 1 more.*--force"):
        await opening().at(b)
    for reader in readers:
        await reader.close()
    await opening().at(b)


@pytest.mark.usefixtures("_either_lock")
async def test_of_those_who_apply_at_once_one_writer_or_only_readers_get_in(targets, opening):
    for writing in ([True] * 4, [True, False, False, True], [False, True, True, False]) * 2:
        openings = (opening(write=write).at(targets[n % 2]) for n, write in enumerate(writing))
        outcomes = await asyncio.gather(*openings, return_exceptions=True)
        granted = {n for n, each in enumerate(outcomes) if not isinstance(each, BusyError)}
        assert [writing[n] for n in granted] in ([True], [False], [False, False])
        for number in granted:
            await outcomes[number].close()


@pytest.mark.usefixtures("_either_lock")
async def test_a_live_target_hands_over_and_keeps_its_other_volumes(ceph, targets, opening):
    (a, b), before = targets, blocklist(ceph)
    await a.leases.store.create("other", MIB)
    bystander, first = await opening(name="other").at(a), await opening().at(a)
    await first.write(b"first")
    left = first.connection
    await first.at(b)
    await dropped(left)
    second = await opening().at(a, force=True)
    await dropped(first.connection)
    with pytest.raises(FencedError):
        await first.at(b)
    assert await second.read(5) == b"first"
    await second.write(b"still mine")
    await bystander.write(b"undisturbed")
    assert blocklist(ceph) == before


async def test_a_reader_that_moves_leaves_no_lock_and_one_forced_out_is_fenced(targets, opening):
    a, b = targets
    await a.leases.store.create("v", MIB)
    reader = await opening(write=False).at(a)
    await reader.at(b)
    assert not (await b.leases.store.info("v")).other_readers
    writer = await opening().at(a, force=True)
    await dropped(reader.connection)
    await writer.close()
    with pytest.raises(FencedError):
        await reader.at(b)


@pytest.mark.usefixtures("_either_lock")
async def test_a_paused_target_wakes_up_unable_to_write(ceph, place, lab, store, opening):
    paused, before = ceph.target(lab, place), blocklist(ceph)
    writer = await opening().at(paused)
    await writer.write(b"old")
    paused.signal(signal.SIGSTOP)
    late = writer.connection.call(Frame(Op.WRITE, writer.handle, payload=b"late"))
    async with served(store) as spare:
        await writer.at(spare)
        await writer.write(b"kept")
        paused.signal(signal.SIGCONT)
        with pytest.raises(LinkError):
            await late
        assert await writer.read(4) == b"kept"
    (until,) = (until for address, until in blocklist(ceph).items() if address not in before)
    assert (until - datetime.now(UTC)).days > 1000
    await writer.at(paused)
    assert await writer.read(4) == b"kept"


async def test_a_dead_targets_volumes_come_free_by_themselves(ceph, place, lab, store, opening):
    for name in "vw":
        await store.create(name, MIB)
    doomed = ceph.target(lab, place)
    writer = await opening().at(doomed)
    await opening(name="w", write=False).at(doomed)
    doomed.kill()
    async with served(store) as spare:
        for name in "vw":
            with pytest.raises(BusyError):
                await opening(name=name).at(spare)
        for name in "vw":
            await once_free(opening(name=name), spare)
        with pytest.raises(FencedError):
            await writer.at(spare)


async def test_qemu_and_bassline_keep_each_other_out(ceph, place, lab, targets, opening):
    (a, _), image = targets, f"rbd:{place}/v"
    await a.leases.store.create("v", MIB)
    writer = await opening().at(a)
    intrusion = attempt("qemu-io", "-f", "raw", "-c", "write 0 1", image, env=ceph.env)
    assert "write failed" in intrusion.stdout + intrusion.stderr
    await writer.close()
    commands = "-c", "write -P 65 0 4", "-c", "sleep 100000"
    lab.spawn("qemu-io", "-t", "none", "-f", "raw", *commands, image, env=ceph.env)
    eventually(lambda: ceph.export(f"{place}/v").startswith(b"AAAA"))
    for rival in opening(), opening(write=False), writer:
        with pytest.raises(BusyError, match="open for writing"):
            await rival.at(a)
    assert await (await opening().at(a, force=True)).read(4) == b"AAAA"


async def test_a_writer_does_not_resume_after_another_program(ceph, place, targets, opening):
    await (a := targets[0]).leases.store.create("v", MIB)
    writer = await opening().at(a)
    await writer.close()
    writer._known["modified_ns"] = None
    # RBD moves an image's time only if it is a minute old, unless told otherwise.
    env = {**ceph.env, "CEPH_ARGS": "--rbd_mtime_update_interval=1"}
    before = ceph.ask("rbd", "info", f"{place}/v")["modify_timestamp"]
    while ceph.ask("rbd", "info", f"{place}/v")["modify_timestamp"] == before:
        assert not attempt(
            "qemu-io", "-f", "raw", "-c", "write 0 1", f"rbd:{place}/v", env=env
        ).returncode
    with pytest.raises(FencedError):
        await writer.at(a)


async def test_an_operators_lock_outlasts_its_client(ceph, place, targets, opening):
    await (a := targets[0]).leases.store.create("v", MIB)
    ceph.run("rbd", "lock", "add", f"{place}/v", "maintenance")
    with pytest.raises(BasslineError, match="open for writing"):
        await opening().at(a)
    await opening().at(a, force=True)


@pytest.mark.parametrize(
    ("features", "change"), [("layering,exclusive-lock", "disable"), ("layering", "enable")]
)
async def test_a_writer_takes_the_other_lock_when_the_feature_is_switched(
    ceph, place, targets, opening, features, change
):
    a, b = targets
    ceph.run("rbd", "create", image := f"{place}/v", "--size", "1M", "--image-feature", features)
    writer = await opening().at(a)
    await writer.write(b"before")
    ceph.run("rbd", "feature", change, image, "exclusive-lock")
    await dropped(writer.connection)
    await (await writer.at(a)).write(b"after")
    with pytest.raises(BusyError):
        await opening().at(b)


async def test_a_write_past_an_end_that_rbd_has_moved_does_not_hang(ceph, place, targets, opening):
    await (a := targets[0]).leases.store.create("v", 2 * MIB)
    writer = await opening().at(a)
    await writer.write(b"kept")
    # The target shares this loop, so it finds the write before it can hear of the new size.
    late = Frame(Op.WRITE, writer.handle, MIB, payload=b"late")
    stuck = writer.connection.call(late)
    ceph.run("rbd", "resize", f"{place}/v", "--size", "1M", "--allow-shrink")
    with pytest.raises(LinkError):
        await stuck
    while True:
        with suppress(LinkError):
            writer = await opening().at(a, force=True)
            break
    with pytest.raises(InvalidError, match="outside"):
        await writer.connection.call(Frame(Op.WRITE, writer.handle, MIB - 1, payload=b"late"))
    assert await writer.read(4) == b"kept"


@pytest.mark.usefixtures("_either_lock")
async def test_a_writer_takes_over_from_a_target_that_locked_but_never_recorded_it(
    ceph, place, store, opening
):
    writer, rival = opening(), opening()
    request = OpenRequest("v", True, (1).to_bytes(16))
    half_open = await store.open_for(request, lambda: None)
    half_open.on_revoked = lambda _: asyncio.ensure_future(half_open.device.abandon())
    async with ceph.store(place) as other, served(other) as target:
        with pytest.raises(BusyError):
            await rival.at(target)
        await writer.at(target)
        await writer.write(b"mine")
        assert half_open.device.closed


async def test_an_opening_that_was_given_up_lets_nobody_unseat_the_next_writer(targets, opening):
    a, b = targets
    first, second = opening(), opening()
    await (store := a.leases.store).create("v", MIB)
    half_open = await store.open_for(OpenRequest("v", True, (1).to_bytes(16)), lambda: None)
    await half_open.device.abandon()
    await second.at(a)
    with pytest.raises(BusyError):
        await first.at(b)


async def test_rbd_cannot_remove_an_image_under_a_reader(ceph, place, targets, opening):
    ceph.run("rbd", "create", f"{place}/v", "--size", "1M", *FEATURES["advisory"])
    await opening(write=False).at(targets[0])
    assert attempt("rbd", "rm", f"{place}/v", env=ceph.env).returncode
    assert ceph.ask("rbd", "ls", place) == ["v"]
