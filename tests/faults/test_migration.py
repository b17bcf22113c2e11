"""Migratable exports as processes. Each has a folder of rings of its own, as on two hosts."""

import asyncio
import signal
from concurrent.futures import ThreadPoolExecutor

import pytest

from bassline.common.eager import detach
from bassline.common.limits import MIB
from bassline.initiator.disks.opener import Opener
from bassline.initiator.disks.settings import Settings
from bassline.initiator.formats.qcow2.chain import Chain
from bassline.initiator.formats.qcow2.snapshot import take_snapshot
from bassline.initiator.host.control import ask_export
from bassline.initiator.source import parse_source
from bassline.target.folder import FolderStore
from tests.support import qemu
from tests.support.lab import uri_of
from tests.support.libnbd import Client, succeeds
from tests.support.load import under_load
from tests.support.migration import make_disks, migratable
from tests.support.programs import attempt, run
from tests.support.served import served

SIZE = 2 * MIB


def export_on(lab, host, source, *options):
    return lab.export(
        source, "--migratable", "--name", host, "--ring-dir", lab.dir / host, *options
    )


def read(export, length=3):
    with Client(export.uri) as client:
        return client.read(0, length)


def take_turns(here, there):
    """One side works while the other keeps reading, and then they change places."""
    model = bytearray(SIZE)
    for seed, (worker, onlooker) in enumerate([(here, there), (there, here)]):
        with under_load(worker.uri, model, seed):
            for _ in range(3):
                read(onlooker)
        assert read(onlooker, SIZE) == model
    assert [export.status()["errors"] for export in (here, there)] == [0, 0]
    return model


def test_every_format_moves_to_and_fro_under_load_and_leaves_nothing_behind(lab):
    for source in make_disks(lab.target(), SIZE):
        here, there = (export_on(lab, host, source) for host in ("here", "there"))
        assert (there.status()["state"], there.status()["size"]) == ("standby", SIZE)
        take_turns(here, there)
        assert (there.stop(), here.stop()) == (0, 0)
    qemu.check(lab.pool / "disk.qcow2")
    assert not [*(lab.dir / "here").iterdir(), *(lab.dir / "there").iterdir()]


@pytest.mark.parametrize("cache", ["writeback", "writethrough"])
def test_a_killed_holder_keeps_its_volume_and_hands_its_writes_over_when_it_is_back(lab, cache):
    lab.volume("disk", SIZE)
    source = lab.target().uri("disk")
    here, there = (export_on(lab, host, source, "--cache", cache) for host in ("here", "there"))
    with Client(here.uri) as client:
        client.write(0, b"new")
        here.kill()
    with ThreadPoolExecutor() as threads:
        reading = threads.submit(read, there)
        there.wait_for_log("the migratable export on here has not let go")
        export_on(lab, "here", source, "--cache", cache)
        assert reading.result() == b"new"


def test_a_holder_that_does_not_answer_is_overruled_only_by_force(lab):
    old, source = lab.volume("disk", SIZE)[:3], lab.target().uri("disk")
    here, there = (
        export_on(lab, "here", source),
        export_on(lab, "there", source, "--timeout", "0.5"),
    )
    with Client(here.uri) as client:
        client.write(0, b"new")
        here.signal(signal.SIGSTOP)
    assert not succeeds(read, there)
    assert there.stop() == 0
    assert read(export_on(lab, "there", source, "--force")) == old
    here.signal(signal.SIGCONT)
    assert not succeeds(read, here)


def test_a_snapshot_fetches_the_volume_and_the_other_side_goes_on_above_it(lab):
    run("bassline", "volume", "create", source := lab.target().uri("disk.qcow2"), SIZE)
    here, there = (export_on(lab, host, source) for host in ("here", "there"))
    with under_load(here.uri, model := bytearray(SIZE)):
        for number in range(3):
            ask_export(there.control, "snapshot", name=f"{number}.qcow2")
        run("bassline", "image", "merge", "--control", there.control)
    assert (here.stop(), there.stop()) == (0, 0)
    qemu.assert_same(qemu.content(lab.pool / "disk.qcow2"), model)


def start_during_a_swap(first, second):
    """The second export starts when the names are swapped, and the first has neither open."""

    async def scenario():
        top, others = parse_source(first.uri("disk.qcow2")), []

        class Interrupted(Opener):
            async def swap(self, a, b):
                await super().swap(a, b)
                if a == top:
                    other = await migratable(there, parse_source(second.uri("disk.qcow2")))
                    others.append((other, detach(other.write(3, b"er"))))

        async with Interrupted(Settings()) as here, Opener(Settings()) as there:
            async with await migratable(here, top) as disk:
                await disk.write(0, b"new")
                async with disk.held():
                    await take_snapshot(disk.find(Chain), "old.qcow2", patience=0)
                other, writing = others[0]
                async with other:
                    await writing
                    assert await disk.read(0, 5) == b"newer"
            async with await migratable(there, parse_source(second.uri("old.qcow2"))) as frozen:
                assert frozen.figures()["state"] == "connected"

    run("bassline", "volume", "create", first.uri("disk.qcow2"), SIZE)
    asyncio.run(scenario())


def test_a_snapshot_keeps_the_custody_with_the_name_and_leaves_none_on_the_frozen_file(lab):
    start_during_a_swap(target := lab.target(), target)


async def test_a_swap_keeps_a_custody_whose_record_goes_by_name(lab, monkeypatch):
    """As on a file system that is mounted inside the pool."""
    monkeypatch.setattr(FolderStore, "_record_of", lambda s, name, fd: s._records[f"name-{name}"])
    for name in "disk", "other":
        lab.volume(name, SIZE)
    async with served(store := FolderStore(lab.pool)) as target, Opener(Settings()) as opener:
        disk = await migratable(opener, target.source("disk"))
        await disk.write(0, b"new")
        await disk.abandon()
        await opener.swap(target.source("disk"), target.source("other"))
        assert not (await store.last_epoch("disk")).custody.released
        assert (await store.last_epoch("other")).custody is None


def test_on_ceph_a_snapshot_keeps_the_custody_with_the_name(lab, ceph):
    place = ceph.namespace()
    start_during_a_swap(ceph.target(lab, place), ceph.target(lab, place))


def test_an_export_that_is_not_migratable_is_named_in_the_refusal(lab):
    lab.volume("disk", SIZE)
    lab.export(source := lab.target().uri("disk"), "--name", "plain")
    done = attempt("bassline", "export", source, "--socket", lab.socket_path(), "--migratable")
    assert (done.returncode, len(done.stderr.splitlines())) == (1, 1)
    assert "open for writing by plain" in done.stderr


def test_on_ceph_a_volume_moves_between_targets_and_waits_for_a_holder_that_fails_over(lab, ceph):
    place = ceph.namespace()
    first, second = (ceph.target(lab, place) for _ in range(2))
    run("bassline", "volume", "create", first.uri("disk.qcow2"), SIZE)
    here = export_on(lab, "here", uri_of([first, second], "disk.qcow2"))
    there = export_on(lab, "there", second.uri("disk.qcow2"))
    assert (there.status()["state"], there.status()["size"]) == ("standby", SIZE)
    take_turns(here, there)
    with Client(here.uri) as client, ThreadPoolExecutor() as threads:
        client.write(0, b"new")
        assert here.status()["target"] == f"127.0.0.1:{first.port}"
        here.signal(signal.SIGSTOP)
        first.kill()
        reading = threads.submit(read, there)
        there.wait_for_log("has not let go")
        here.signal(signal.SIGCONT)
        assert reading.result() == b"new"
