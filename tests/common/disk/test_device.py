import asyncio
import errno
import os
import threading

import pytest

from bassline.common.disk import device as device_module
from bassline.common.disk import file as file_module
from bassline.common.disk.device import FileDevice
from bassline.common.errors import InvalidError, NoSpaceError, StorageError, UnsupportedError
from bassline.common.limits import MIB
from bassline.common.segments import Segments
from tests.support.memory import settle


@pytest.fixture
async def device(tmp_path):
    (tmp_path / "v").write_bytes(b"x" * MIB)
    device = await FileDevice.open(tmp_path / "v", writable=True)
    yield device
    await device.abandon()


def allocated(device):
    return os.fstat(device.file.fd).st_blocks * 512


async def test_zero_and_trim_give_space_back(device):
    await device.zero(0, MIB // 2)
    await device.trim(MIB // 2, MIB // 4)
    assert allocated(device) < MIB // 3


async def test_zero_with_allocate_takes_space(device):
    await device.trim(0, MIB)
    await device.zero(0, MIB, allocate=True)
    assert allocated(device) >= MIB


async def test_without_fallocate_zeros_are_written_unless_they_must_be_fast(device, monkeypatch):
    class WithoutFallocate:
        disk_write = file_module.lib.disk_write
        disk_punch = disk_zero = staticmethod(lambda *_: errno.ENOTSUP)

    with monkeypatch.context() as patch:
        patch.setattr(file_module, "lib", WithoutFallocate)
        with pytest.raises(UnsupportedError):
            await device.zero(0, 9, fast=True)
        await device.trim(0, 9)
        await device.zero(3, 2)
    assert await device.read(0, 9) == b"xxx\0\0xxxx"


async def test_after_one_failed_sync_no_flush_succeeds(device, monkeypatch):
    def fail(fd):
        raise OSError(errno.EIO, "lost")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fdatasync", fail)
        with pytest.raises(StorageError):
            await device.flush()
    with pytest.raises(StorageError):
        await device.flush()


async def test_a_stuck_sync_stops_neither_other_requests_nor_is_its_file_closed(
    device, monkeypatch
):
    disk = threading.Event()
    monkeypatch.setattr(os, "fdatasync", lambda fd: (disk.wait(), os.fstat(fd)))
    flushing = asyncio.ensure_future(device.flush())
    await device.write(0, b"y")
    assert await device.read(0, 2) == b"yx"
    closing = asyncio.ensure_future(device.abandon())
    await settle()
    assert not closing.done()
    disk.set()
    await asyncio.gather(flushing, closing)


async def test_overlapping_changes_land_in_the_order_they_were_made(tmp_path):
    (tmp_path / "v").write_bytes(bytes(MIB))
    async with await FileDevice.open(tmp_path / "v", writable=True, direct=True) as device:
        await asyncio.gather(*(device.write(0, bytes([n]) * (MIB >> n)) for n in range(20)))
        assert [(await device.read((MIB >> n) - 1, 1))[0] for n in range(20)] == list(range(20))


async def test_a_pipe_is_refused_without_being_opened(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(InvalidError, match="neither a file nor a block device"):
        await FileDevice.open(tmp_path / "pipe", writable=False)


async def test_a_file_system_that_always_waits_is_asked_once(device, monkeypatch):
    errors = [errno.EAGAIN, errno.ENOTSUP, errno.EIO]
    monkeypatch.setattr(device.file, "read_cached", lambda *_: errors.pop(0))
    assert [await device.read(0, 1) for _ in range(3)] == [b"x"] * 3
    assert errors == [errno.EIO]


async def test_a_full_copy_on_write_disk_fails_only_the_blocks_that_differ(device, monkeypatch):
    class Full:
        disk_read = file_module.lib.disk_read
        disk_write = staticmethod(lambda *_: errno.ENOSPC)

    monkeypatch.setattr(file_module, "lib", Full)
    await device.write(100, b"x" * 10000)
    with pytest.raises(NoSpaceError, match="at byte 4096") as failure:
        await device.write(100, b"x" * 5000 + b"y" + b"x" * 5000)
    assert list(Segments(failure.value.failed)) == [(4096, 4096)]


@pytest.fixture
def steps(monkeypatch):
    """Each hand-over to a thread and each sync, in order."""
    steps, submit, sync = [], device_module.submit, os.fdatasync
    monkeypatch.setattr(device_module, "submit", lambda *a: steps.append("hop") or submit(*a))
    monkeypatch.setattr(os, "fdatasync", lambda fd: steps.append("sync") or sync(fd))
    return steps


async def write_last(device, offset=0):
    await device.write_segments(Segments.spanning(offset, 3), b"new", last=True)


async def test_a_commit_is_one_hop_and_stands_in_for_one_flush_only(device, steps):
    await write_last(device)
    await device.flush()
    assert (steps, device.figures()["unflushed_bytes"]) == (["hop", "sync"], 0)
    await device.flush()
    assert steps == ["hop", "sync"] * 2


async def test_a_commit_does_not_cover_a_later_change(device, steps):
    await write_last(device)
    await device.write(9, b"later")
    await device.flush()
    assert steps == ["hop", "sync", "hop", "hop", "sync"]


async def test_a_commit_whose_sync_fails_is_a_loss_and_one_whose_write_fails_is_not(
    device, monkeypatch
):
    def fail(*_):
        raise OSError(errno.EIO, "lost")

    with monkeypatch.context() as patch:
        patch.setattr(device.file, "write", fail)
        with pytest.raises(StorageError, match="cannot write"):
            await write_last(device)
    await device.flush()
    with monkeypatch.context() as patch:
        patch.setattr(os, "fdatasync", fail)
        await write_last(device)
    for _ in range(2):
        with pytest.raises(StorageError, match="cannot flush"):
            await device.flush()
        await write_last(device)


async def test_a_commit_neither_holds_up_nor_covers_a_write_during_its_sync(device, monkeypatch):
    syncing, released, syncs = threading.Event(), threading.Event(), []

    def sync(fd):
        syncs.append(fd)
        syncing.set()
        assert released.wait(10)

    monkeypatch.setattr(os, "fdatasync", sync)
    committing = asyncio.ensure_future(write_last(device))
    await asyncio.to_thread(syncing.wait, 10)
    await device.write(MIB // 2, b"meanwhile")
    released.set()
    await committing
    await device.flush()
    assert len(syncs) == 2
