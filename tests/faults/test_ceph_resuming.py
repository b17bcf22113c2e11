"""A writer comes back to the bytes that it left or not at all, and is waited for meanwhile."""

import asyncio
import signal
from contextlib import AsyncExitStack, suppress

import pytest

from bassline.common.address import Address
from bassline.common.errors import BusyError, FencedError, LinkError, NotFoundError
from bassline.common.limits import MIB
from bassline.common.wire.frames import Frame, Op
from bassline.common.wire.login import Terms
from bassline.initiator.remote.connection import dial
from bassline.initiator.remote.credentials import Credentials
from bassline.initiator.remote.history import History
from bassline.initiator.remote.request import Request
from bassline.target.rbd.records import KEY
from bassline.target.store import Epoch
from tests.support.lab import eventually
from tests.support.programs import attempt
from tests.support.served import served

LOCKED = "another program has locked v .* written to it, cut it short or rolled it back"
REPLACED = "another file or image has taken the place of v"
SHRINK, GROW_BACK = "rbd resize {v} --size 1M --allow-shrink", "rbd resize {v} --size 2M"
GROW, ROLL_BACK = "rbd resize {v} --size 3M", "rbd snap rollback {v}@empty"


class User:
    """Shows what an initiator would in order to resume, but only when the test says so."""

    def __init__(self, stack, number, write):
        self._stack, self._history, self._epoch = stack, History(), None
        self._fields = {"name": "v", "write": write, "lease": f"{number:032x}"}

    async def at(self, target, **fields):
        address = getattr(target, "address", None) or Address("127.0.0.1", target.port)
        connection = await dial(address, Credentials("test", None, None), Terms())
        self._stack.callback(connection.abort, LinkError("the test is over"))
        known = self._epoch and {"epoch": self._epoch, **self._history.fields()}
        reply = await connection.ask(Op.OPEN, **self._fields, resume=known, **fields)
        self._history.note_opening(reply)
        self.connection, self._handle = connection, reply.need("handle", int)
        self._epoch = reply.need("epoch", str)
        return self

    async def write(self):
        frame = Frame(Op.WRITE, self._handle, MIB, payload=b"mine")
        request = Request(Op.WRITE, MIB, 4)
        await self._history.note_change(request, lambda: self.connection.call(frame))

    async def close(self):
        await self.connection.call(Frame(Op.CLOSE, self._handle))

    async def dropped(self):
        await asyncio.to_thread(eventually, lambda: self.connection.failure)


class Scene:
    """The image `v`, with the snapshot `empty`, and a target that serves it."""

    def __init__(self, ceph, stack, folder):
        self._ceph, self._stack, self._folder, self._users = ceph, stack, folder, 0
        self.place = ceph.namespace()

    async def target(self, **settings):
        store = await self._stack.enter_async_context(self._ceph.store(self.place, **settings))
        return await self._stack.enter_async_context(served(store))

    def user(self, *, write=True):
        self._users += 1
        return User(self._stack, self._users, write)

    async def writer_at(self, target):
        await (writer := await self.user().at(target)).write()
        return writer

    def words(self, command):
        return command.format(v=f"{self.place}/v", file=self._folder / "file").split()

    def run(self, *commands):
        """It holds up the event loop, so the test's own targets hear of it only afterwards."""
        return [self._ceph.run(*self.words(command)) for command in commands]


@pytest.fixture
async def scene(ceph, tmp_path):
    async with AsyncExitStack() as stack:
        scene = Scene(ceph, stack, tmp_path)
        scene.run("rbd create {v} --size 2M")
        scene.first = await scene.target()
        yield scene


def snapshot(scene):
    scene.run("rbd snap create {v}@empty")


async def require_fenced(writer, target, words):
    """Twice, since the attempt must not wipe out the evidence."""
    for _ in range(2):
        with pytest.raises(FencedError, match=words):
            await writer.at(target)


MEDDLING = {
    "shrink": ([SHRINK], "from 2097152 to 1048576 bytes"),
    "shrink and grow back": ([SHRINK, GROW_BACK], LOCKED),
    "write": (["qemu-img create -f raw {file} 2M", "qemu-img convert -n {file} rbd:{v}"], LOCKED),
    "import-diff": (["rbd export-diff {v} {file}", "rbd import-diff {file} {v}"], LOCKED),
    "remove": (["rbd rm {v}", "rbd create {v} --size 2M"], REPLACED),
    "rename": (["rbd cp {v} {v}2", "rbd mv {v} {v}1", "rbd mv {v}2 {v}"], REPLACED),
}


@pytest.mark.parametrize("kind", MEDDLING)
async def test_what_is_done_while_the_target_is_down_fences_its_writer(scene, kind):
    commands, words = MEDDLING[kind]
    writer = await scene.writer_at(scene.first)
    await scene.first.shut_down()
    scene.run(*commands)
    await require_fenced(writer, await scene.target(), words)


async def test_neither_a_reader_nor_an_earlier_growth_hides_a_rollback(scene):
    writer = await scene.writer_at(target := scene.first)
    scene.run(GROW)
    snapshot(scene)
    await writer.close()
    scene.run(ROLL_BACK)
    await (await scene.user(write=False).at(target)).close()
    await require_fenced(writer, target, LOCKED)
    successor = await scene.writer_at(target)
    await successor.at(target)


async def test_a_rollback_after_a_crash_fences_the_writer(ceph, lab, scene):
    snapshot(scene)
    writer = await scene.writer_at(doomed := ceph.target(lab, scene.place))
    doomed.kill()
    (locker,) = ceph.ask(*scene.words("rbd lock ls {v}"))
    ceph.run("ceph", "osd", "blocklist", "add", locker["address"])  # or rbd waits for its watch
    scene.run(ROLL_BACK)
    await require_fenced(writer, scene.first, LOCKED)


async def test_growth_readers_and_failed_openings_fence_nobody(scene):
    writer, second = await scene.writer_at(scene.first), await scene.target()
    scene.run(GROW)
    await (await writer.at(second)).close()
    scene.run("rbd resize {v} --size 4M", "rbd export {v} {file}")
    await (await writer.at(scene.first)).close()
    await (await scene.user(write=False).at(second)).close()
    await (await second.leases.store.open("v", writable=True)).device.close()
    await writer.at(second)


async def test_a_target_that_fails_before_it_seals_the_lock_fences_nobody(scene, monkeypatch):
    writer = await scene.writer_at(scene.first)
    with monkeypatch.context() as patch:
        patch.setattr("bassline.target.rbd.seal.Seal.finish", lambda _: None)
        await writer.close()
    await (await scene.user(write=False).at(scene.first)).close()
    await (await writer.at(scene.first)).close()
    snapshot(scene)
    await require_fenced(writer, scene.first, LOCKED)


async def test_a_target_that_gives_its_client_up_fences_nobody(scene):
    writer = await scene.writer_at(scene.first)
    (client := await scene.first.leases.store._cluster.client()).lose("the test says so")
    await client.gone
    assert scene.run("rbd lock ls {v}") == [""]
    await writer.at(await scene.target())


async def test_an_open_image_that_is_cut_and_grown_back_fences_its_writer(scene):
    writer = await scene.writer_at(scene.first)
    scene.run(SHRINK, GROW)
    await writer.dropped()
    await require_fenced(writer, await scene.target(), "has cut v to 1048576 bytes")


async def test_an_open_image_that_loses_its_name_is_closed(scene, monkeypatch):
    monkeypatch.setattr("bassline.target.rbd.volume._NAME_SECONDS", 0, raising=False)
    writer = await scene.writer_at(scene.first)
    scene.run("rbd mv {v} {v}1")
    with suppress(LinkError):
        await writer.write()
    await writer.dropped()
    with pytest.raises(NotFoundError):
        await writer.at(scene.first)
    scene.run("rbd cp {v}1 {v}")
    await require_fenced(writer, scene.first, REPLACED)


async def test_rbd_cannot_change_the_bytes_of_an_open_image(ceph, scene):
    writer = await scene.writer_at(scene.first)
    scene.run("rbd export-diff {v} {file}")
    for command in "rbd rm {v}", "rbd trash mv {v}", "rbd import-diff {file} {v}":
        assert attempt(*scene.words(command), env=ceph.env).returncode
    snapshot(scene)
    assert attempt(*scene.words(ROLL_BACK), env=ceph.env).returncode
    await writer.write()
    await writer.at(scene.first)


async def test_a_target_that_has_lost_the_lock_unawares_leaves_the_next_record_alone(ceph, scene):
    volume = await scene.first.leases.store.open("v", writable=True)
    await volume.write_epoch(epoch := Epoch(b"\1" * 16, b"\2" * 16, held=True))
    (locker,) = ceph.ask(*scene.words("rbd lock ls {v}"))
    unlock = *scene.words("rbd lock rm {v}"), locker["id"], locker["locker"]
    ceph.run(*unlock, "--rbd_blocklist_on_break_lock=false")
    await scene.user().at(await scene.target())
    before = scene.run(look := f"rbd image-meta get {{v}} {KEY}")
    await volume.leave(epoch._replace(held=False), flushed=True)
    assert scene.run(look) == before


async def test_a_close_ends_although_the_cluster_is_silent(ceph, scene):
    store = (await scene.target(osd_client_watch_timeout=2)).leases.store
    volume = await store.open("v", writable=True)
    await volume.write_epoch(epoch := Epoch(b"\1" * 16, b"\2" * 16, held=True))
    client = await store._cluster.client()
    with ceph.frozen():
        await volume.leave(epoch._replace(held=False), flushed=True)
    assert volume.device.closed
    await client.gone
    await store._cluster.client()


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
async def test_a_restart_keeps_the_writer(ceph, lab, scene, number):
    writer = await scene.writer_at(target := ceph.target(lab, scene.place))
    target.signal(number)
    target.wait()
    target = ceph.target(lab, scene.place)
    for write in True, False:
        with pytest.raises(BusyError, match=r"try again in \d+ s"):
            await scene.user(write=write).at(target)
    if number == signal.SIGKILL:  # from now on, only the grace keeps a newcomer out
        (locker,) = ceph.ask(*scene.words("rbd lock ls {v}"))
        ceph.run("ceph", "osd", "blocklist", "add", locker["address"])
        client = await scene.first.leases.store._cluster.client()
        await client.strike_off(locker["locker"])
        for write in False, True:
            with pytest.raises(BusyError, match="has just started"):
                await scene.user(write=write).at(target)
    await (await writer.at(target)).close()
    await scene.user().at(target)


async def test_every_target_waits_for_the_writer_of_one_that_has_stopped(scene, monkeypatch):
    writer, second = await scene.writer_at(scene.first), await scene.target()
    await scene.first.shut_down()
    for write in True, False:
        with pytest.raises(BusyError, match=r"has just stopped.*try again in 1\d s"):
            await scene.user(write=write).at(second)
    connection = await dial(second.address, Credentials("test", None, None), Terms())
    with pytest.raises(BusyError, match="has just stopped"):
        await connection.ask(Op.REMOVE, name="v")
    connection.abort(LinkError("the test is over"))
    await writer.at(second)
    await second.shut_down()
    monkeypatch.setattr("bassline.target.admission.GRACE_SECONDS", 0)
    await scene.user().at(scene.first)
