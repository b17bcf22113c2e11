"""Trouble in the cluster is a pause for initiators, and trouble at the start is one line."""

import asyncio

import pytest

from bassline.common.errors import NoSpaceError, UnsupportedError
from bassline.common.limits import MIB
from bassline.initiator import Initiator, Settings
from bassline.target.rbd import library
from bassline.target.store import NEVER_WRITTEN
from tests.support.ceph import POOL, USER, Ceph, keyring_entry
from tests.support.lab import eventually, free_port
from tests.support.load import under_load
from tests.support.programs import attempt, refused, run
from tests.support.served import served


def blocklist_holder(ceph, image):
    (locker,) = ceph.ask("rbd", "lock", "ls", image)
    ceph.run("ceph", "osd", "blocklist", "add", locker["address"])


def test_an_osd_dies_and_the_target_is_blocklisted_under_load(lab, tmp_path):
    """In a cluster of its own, or the OSD would be refilled with all that other tests have left."""
    (folder := tmp_path / "ceph").mkdir()
    ceph = lab.enter_context(Ceph(folder))
    place = ceph.namespace()
    target, model = ceph.target(lab, place), bytearray(4 * MIB)
    ceph.run("rbd", "create", f"{place}/v", "--size", "4M", "--object-size", "64K")
    export = lab.export(target.uri("v"), "--cache", "none")
    with under_load(export.uri, model) as let_it_work:
        ceph.kill_osd(0)
        let_it_work()
        assert ceph.ask("ceph", "osd", "stat")["num_up_osds"] == 2
        ceph.revive_osd(0)
        blocklist_holder(ceph, f"{place}/v")
        target.wait_for_log("connected to Ceph again")
    assert ceph.export(f"{place}/v") == model
    assert (export.stop(), target.stop()) == (0, 0)
    assert ceph.ask("rbd", "lock", "ls", f"{place}/v") == []


async def test_an_idle_target_notices_that_it_is_blocklisted(ceph, place, store):
    async with served(store) as target, Initiator() as initiator:
        await initiator.create(uri := str(target.source("v")), MIB)
        device = await initiator.open(uri)
        (connection,) = target.connections
        blocklist_holder(ceph, f"{place}/v")
        await asyncio.to_thread(eventually, lambda: connection.failure)
        assert "blocklisted" in str(connection.failure)
        await device.write(0, b"again")
    assert ceph.export(f"{place}/v").startswith(b"again")


async def test_a_target_that_is_cut_off_drops_its_leases_and_comes_back(ceph, place):
    async with (
        ceph.store(place, osd_client_watch_timeout=2) as store,
        served(store) as target,
        Initiator(Settings(cache="none")) as initiator,
    ):
        await initiator.create(uri := str(target.source("v")), MIB)
        device = await initiator.open(uri)
        await device.write(0, b"before")
        (connection,) = target.connections
        with ceph.frozen():
            writing = asyncio.ensure_future(device.write(0, b"during"))
            await asyncio.to_thread(eventually, lambda: connection.failure)
            assert "has not answered" in str(connection.failure)
        await writing
    assert ceph.export(f"{place}/v").startswith(b"during")


def test_a_target_stops_although_the_cluster_is_silent(ceph, place, lab):
    target = ceph.target(lab, place)
    run("bassline", "volume", "create", target.uri("v"), "1M")
    lab.export(target.uri("v"))
    with ceph.frozen():
        assert target.stop() == 0


async def test_a_full_pool_is_an_error_and_can_be_emptied(ceph, store):
    await store.create("v", 8 * MIB)
    async with (await store.open("v", writable=True)).device as device:
        await device.write(0, b"x" * MIB)
    with ceph.full():
        volume = await store.open("v", writable=True)
        await volume.write_epoch(NEVER_WRITTEN)
        async with volume.device as device:
            with pytest.raises(NoSpaceError):
                await device.write(MIB, b"more")
            await device.zero(0, 4 * MIB)
        await store.remove("v")


def test_what_keeps_a_target_from_starting_is_one_line(ceph, tmp_path):
    (wrong := tmp_path / "wrong.keyring").write_text(keyring_entry(f"client.{USER}"))
    (garbage := tmp_path / "garbage").write_text("[global\nnot a setting")
    rights, idle = ("mon", "profile rbd", "osd", "profile rbd pool=other"), tmp_path / "idle"
    ceph.run("ceph", "auth", "get-or-create", "client.idle", *rights, "-o", idle)
    keyless = ceph.configuration(tmp_path / "keyless.conf", keyring=tmp_path / "absent")
    accented = ceph.configuration(tmp_path / "accented.conf", log_file="/dev/nüll")
    pool = f"rbd:{POOL}"
    for arguments, words in [
        (["rbd:absent"], "no pool absent"),
        ([f"{pool}/absent"], "no namespace absent"),
        (["rbd:"], "write rbd:POOL"),
        ([pool, "--ceph-user", USER, "--ceph-keyring", wrong], f"accept the key of client.{USER}"),
        ([pool, "--ceph-user", "nobody"], "accept the key of client.nobody"),
        ([pool, "--ceph-conf", keyless], "no key for client.admin"),
        ([pool, "--ceph-user", "client.idle", "--ceph-keyring", idle], "profile rbd"),
        ([pool, "--ceph-keyring", tmp_path / "absent"], "cannot read the keyring"),
        ([pool, "--ceph-conf", tmp_path / "absent"], "cannot read Ceph's configuration"),
        ([pool, "--ceph-conf", garbage], "not a Ceph configuration"),
        ([pool, "--ceph-conf", accented], "quote what is not ASCII"),
        ([pool, "--ceph-keyring", garbage], "not a Ceph keyring"),
        ([pool, "--direct"], "for a folder"),
        ([tmp_path, "--ceph-user", USER], "not for a folder"),
    ]:
        argv = "bassline-target", "serve", *arguments, "--listen", "127.0.0.1:0"
        assert words in refused(*argv, env=ceph.env)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_cephs_files_are_read_as_an_editor_saves_them(ceph, tmp_path, encoding):
    conf, keyring = tmp_path / "ceph.conf", tmp_path / "keyring"
    for copy, original in (conf, ceph.conf), (keyring, ceph.keyring):
        copy.write_text(original.read_text().strip(), encoding, newline="\r\n")
    argv = "serve", "rbd:absent", "--listen", "127.0.0.1:0", "--ceph-keyring", keyring
    assert "no pool absent" in refused("bassline-target", *argv, "--ceph-conf", conf)


def test_an_unreachable_cluster_is_one_line_and_can_be_interrupted(ceph, lab):
    conf = ceph.configuration(lab.dir / "ceph.conf", mon_host=f"[v2:127.0.0.1:{free_port()}]")
    argv = "bassline-target", "serve", "rbd:any", "--listen", "127.0.0.1:0", "--ceph-conf", conf
    patient, interrupted = lab.spawn(*argv), lab.spawn(*argv)
    eventually(
        lambda: "msgr-worker" in run("sh", "-c", f"cat /proc/{interrupted.pid}/task/*/comm; true")
    )
    assert (interrupted.stop(), interrupted.log) == (0, "")
    assert patient.wait() == 1
    (line,) = patient.log.splitlines()
    assert "cannot reach the Ceph pool any" in line


def test_cephs_own_log_can_be_turned_on(ceph):
    env = {**ceph.env, "CEPH_ARGS": "--log-to-stderr --debug-rados=1"}
    done = attempt("bassline-target", "serve", "rbd:absent", "--listen", "127.0.0.1:0", env=env)
    assert "librados:" in done.stderr


def test_a_missing_library_names_its_package(monkeypatch):
    monkeypatch.setattr(library, "LIBRARY", "libabsent.so.1")
    with pytest.raises(UnsupportedError, match="install librbd1"):
        library.ceph.__wrapped__()


def test_a_folder_needs_no_ceph_whatever_it_is_called(lab):
    (lab.dir / "rbd:x").mkdir()
    target = lab.target(pool="./rbd:x", cwd=lab.dir)
    with open(f"/proc/{target.pid}/maps") as maps:
        assert "librbd" not in maps.read()


async def test_a_user_who_may_not_blocklist_is_warned_at_the_start(ceph, place, store, lab):
    rights, keyring = ("mon", "allow r", "osd", f"profile rbd pool={POOL}"), lab.dir / "keyring"
    ceph.run("ceph", "auth", "get-or-create", "client.plain", *rights, "-o", keyring)
    before = ceph.run("ceph", "osd", "blocklist", "ls")
    target = ceph.target(lab, place, "--ceph-user", "plain", "--ceph-keyring", keyring)
    target.wait_for_log("client.plain may not blocklist")
    (await store._cluster.client()).pool.check_blocklisting()
    assert ceph.run("ceph", "osd", "blocklist", "ls") == before
