"""Real daemons on disks that are full, failing or slow."""

import errno
import random
import re
import signal
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from tests.support.faulty_disk import FaultyDisk
from tests.support.lab import eventually
from tests.support.libnbd import FAST_ZERO, NO_HOLE, Client, succeeds
from tests.support.programs import run

MIB = 1 << 20


@pytest.fixture
def disk(lab):
    return FaultyDisk(lab.dir)


@pytest.mark.parametrize("cache", ["writeback", "none"])
def test_a_full_disk_gives_enospc_until_space_is_freed(lab, cache):
    pool, data = lab.small_disk(4 * MIB), b"data" * (MIB // 2)
    (pool / "ballast").write_bytes(bytes(3 * MIB))
    run("truncate", "--size", len(data), pool / "v")
    target = lab.target(pool=pool)
    with Client(lab.export(target.uri("v"), "--cache", cache).uri) as client:
        store = client.flush if cache == "writeback" else lambda: client.write(0, data)
        if cache == "writeback":
            client.write(0, data)
        for _ in range(2):
            with pytest.raises(OSError, match="No space left"):
                store()
        run("bassline", "volume", "remove", target.uri("ballast"))
        store()
        client.flush()
    assert (pool / "v").read_bytes() == data


@pytest.mark.parametrize("once", [True, False], ids=["once", "for a while"])
def test_after_a_failed_sync_no_flush_succeeds_until_the_data_is_written_again(lab, disk, once):
    model = lab.volume("v", MIB)
    export = lab.export(lab.target(env=disk.env).uri("v"), "--cache", "none")
    with Client(export.uri) as client:
        client.write(0, b"precious")
        (lab.pool / "v").write_bytes(model)  # as the kernel drops pages that it cannot write
        disk.fail("v", "fdatasync", errno.EIO, once=once)
        if not once:
            assert not succeeds(client.flush)
            assert not succeeds(client.flush)
            disk.mend("v", "fdatasync")
        eventually(lambda: succeeds(client.flush))
    assert (lab.pool / "v").read_bytes() == b"precious" + model[8:]


@pytest.mark.parametrize("cache", ["writeback", "writethrough"])
def test_a_block_that_cannot_be_patched_is_sent_whole_and_holds_up_no_other(lab, disk, cache):
    model = lab.volume("v", MIB)
    target = lab.target("--direct", env=disk.env)
    with Client(lab.export(target.uri("v"), "--cache", cache).uri) as client:
        client.read(0, 4096)
        disk.fail("v", "pread", errno.EIO)
        model[100:105], model[8192:12288] = b"patch", bytes(4096)
        client.write(0, model[:4096])
        client.flush()
        assert not (succeeds(client.write, 5000, b"not cached") and succeeds(client.flush))
        client.write(8192, model[8192:12288])
        succeeds(client.flush)
        assert (lab.pool / "v").read_bytes() == model
        client.write(4096, model[4096:8192])
        client.flush()


@pytest.fixture
def discarding(lab):
    """A block device that can discard but not zero, and the file behind it."""
    (file := lab.small_disk(20 * MIB) / "disk").write_bytes(random.Random(0).randbytes(16 * MIB))
    device = run("losetup", "--find", "--show", file).strip()
    lab.callback(run, "losetup", "--detach", device)
    return device, file


@pytest.mark.parametrize("first", ["zero", "trim"])
def test_on_a_disk_that_cannot_zero_a_trim_frees_room_and_a_fast_zero_harms_nothing(
    lab, discarding, first
):
    """The kernel offers to zero until it has once seen that fail."""
    device, file = discarding
    target = lab.target("--device", f"db={device}")
    with Client(lab.export(target.uri("db"), "--cache", "none").uri) as client:
        if first == "zero":
            client.zero(0, 8192, NO_HOLE)
        for data in b"a" * MIB, b"b" * MIB:
            client.write(MIB, data)
            zeroed = succeeds(client.zero, MIB + 512, MIB - 1024, FAST_ZERO)
            expected = data[:512] + bytes(MIB - 1024) + data[:512] if zeroed else data
            assert client.read(MIB, MIB) == expected
            client.flush()
            assert file.read_bytes()[MIB : 2 * MIB] == expected
        client.trim(4 * MIB, 8 * MIB)
        assert file.stat().st_blocks * 512 <= 8 * MIB


def test_a_local_image_whose_sync_failed_never_reports_a_flush_again(lab, disk):
    lab.volume("v", MIB)
    export = lab.export(lab.pool / "v", env=disk.env)
    with Client(export.uri) as client:
        client.write(0, b"precious")
        disk.fail("v", "fdatasync", errno.EIO, once=True)
        assert not succeeds(client.flush)
        assert not succeeds(client.flush)
    assert export.stop() == 1
    assert "8 bytes are at risk" in export.log


def test_a_target_that_cannot_flush_at_shutdown_says_so(lab, disk):
    lab.volume("v", MIB)
    target = lab.target(env=disk.env)
    with Client(lab.export(target.uri("v"), "--cache", "none").uri) as client:
        client.write(0, b"precious")
        disk.fail("v", "fdatasync", errno.EIO)
        assert target.stop() == 1
    assert "8 bytes are at risk: cannot flush v" in target.log.splitlines()[-1]


@pytest.mark.parametrize("who", ["target", "export"])
def test_a_second_signal_ends_a_shutdown_that_waits_for_a_stuck_disk(lab, disk, who):
    lab.volume("v", MIB)
    if who == "target":
        daemon = lab.target(env=disk.env)
        export = lab.export(daemon.uri("v"), "--cache", "none")
    else:
        daemon = export = lab.export(lab.pool / "v", env=disk.env)
    lab.enter_context(Client(export.uri)).write(0, b"precious")  # to leave would be to flush
    with disk.holding("v", "fdatasync") as until_held:
        daemon.signal(signal.SIGTERM)
        until_held()
        assert daemon.stop() == 1
    assert "bytes are at risk" in daemon.log.splitlines()[-1]


@pytest.mark.parametrize("call", ["pwrite", "fdatasync"])
def test_a_stuck_disk_holds_up_only_its_own_volume(lab, disk, call):
    lab.volume("stuck", MIB)
    lab.volume("fine", MIB)
    target = lab.target(env=disk.env)
    stuck, fine = (
        lab.enter_context(Client(lab.export(target.uri(name)).uri)) for name in ("stuck", "fine")
    )
    stuck.write(0, b"slow")
    with ThreadPoolExecutor() as threads:
        with disk.holding("stuck", call) as until_held:
            flush = threads.submit(stuck.flush)
            until_held()
            fine.write(0, b"quick")
            fine.flush()
            assert "stuck" in run("bassline", "volume", "list", target.uri())
            assert not flush.done()
        flush.result()
    assert (lab.pool / "stuck").read_bytes().startswith(b"slow")


def test_both_daemons_ask_to_be_io_flushers(lab, disk):
    lab.volume("v", MIB)
    target = lab.target(env=(env := {**disk.env, "SHOW_PRCTL": 1}))
    for daemon in (target, lab.export(target.uri("v"), env=env)):
        assert "prctl(57, 1, 0, 0, 0)" in daemon.log
        process = Path(f"/proc/{daemon.pid}")
        rights = int(re.search(r"CapEff:\s*(\w+)", (process / "status").read_text())[1], 16)
        flags = int((process / "stat").read_text().rpartition(")")[2].split()[6])
        cap_sys_resource, pf_memalloc_noio = 1 << 24, 1 << 19
        assert bool(flags & pf_memalloc_noio) == bool(rights & cap_sys_resource)
