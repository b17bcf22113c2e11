"""Kills, power losses, and disks that are full or fail."""

import errno
import fcntl
import os
import random
import struct
import threading
from contextlib import suppress

import pytest

from bassline.common.limits import KIB, MIB
from bassline.initiator.containers.upper.inode import FIRST_NEW
from tests.support.faulty_disk import FaultyDisk
from tests.support.lab import eventually
from tests.support.programs import attempt, run
from tests.support.uppers import Writable, describe, fsync

# ext4 stops at once, and writes neither its journal nor the page cache.
SHUTDOWN, NO_LOG_FLUSH = 0x8004587D, struct.pack("I", 2)


def version(number):
    return f"{number:08}".encode() * 1000


class Worker(threading.Thread):
    """Replaces one file with no fsync, and appends to two with one, until the mount dies."""

    def __init__(self, root):
        super().__init__()
        self.root, self.rounds = os.open(root, os.O_RDONLY), 0

    def run(self):
        with suppress(OSError):
            while True:
                self.put("spare", os.O_TRUNC, None)
                os.replace("spare", "a/g", src_dir_fd=self.root, dst_dir_fd=self.root)
                self.put("d/h", os.O_APPEND, os.fdatasync)
                self.put("d/g", os.O_APPEND, os.fdatasync)
                self.rounds += 1
        os.close(self.root)

    def wait_for_round(self, number):
        eventually(lambda: self.rounds >= number)

    def put(self, name, flags, sync):
        with open(os.open(name, os.O_WRONLY | os.O_CREAT | flags, dir_fd=self.root), "wb") as file:
            file.write(version(self.rounds))
            file.flush()
            if sync:
                sync(file.fileno())


class Ext4:
    def __init__(self, lab):
        self.folder, self._device = lab.dir / "disk", lab.loop_device(bytes(32 * MIB))
        self.folder.mkdir()
        run("mkfs.ext4", "-q", "-b", "4096", self._device)
        run("mount", self._device, self.folder)
        lab.callback(attempt, "umount", self.folder)

    def lose_power(self):
        fcntl.ioctl(fd := os.open(self.folder, os.O_RDONLY), SHUTDOWN, NO_LOG_FLUSH)
        os.close(fd)

    def restart(self):
        run("umount", self.folder)
        run("mount", self._device, self.folder)


def test_a_power_loss_keeps_what_was_synced_and_never_half_a_replacement(lab, image):
    disk = Ext4(lab)
    mount, rng = Writable(lab, image, disk.folder / "upper"), random.Random(0)
    for _ in range(2):
        before = {name: (mount.root / name).read_bytes() for name in ("d/g", "d/h")}
        (worker := Worker(mount.root)).start()
        worker.wait_for_round(rng.randint(3, 20))
        disk.lose_power()
        mount.kill()
        worker.join()
        disk.restart()
        mount.mount()
        for name, old in before.items():
            synced = old + b"".join(map(version, range(worker.rounds)))
            assert (mount.root / name).read_bytes().startswith(synced)
        assert (mount.root / "a/g").read_bytes() in map(version, (worker.rounds - 1, worker.rounds))


def test_an_fsync_also_covers_what_a_killed_mount_left_in_the_page_cache(lab, image):
    disk = Ext4(lab)
    mount = Writable(lab, image, disk.folder / "upper")
    with (mount.root / "spare").open("wb", 0) as file:
        file.write(version(0))
        os.fsync(file.fileno())
        file.write(version(1))
    mount.crash()
    expected = (mount.root / "spare").read_bytes()
    (mount.root / "spare").replace(mount.root / "a/g")
    fsync(mount.root / "a")
    disk.lose_power()
    mount.kill()
    disk.restart()
    mount.mount()
    assert (mount.root / "a/g").read_bytes() == expected


def test_a_kill_undoes_whole_operations_and_leaves_no_orphans(mount):
    root = mount.root
    (root / "kept").write_text("kept")
    with (root / "nameless").open("w") as nameless:
        print("open at the end", file=nameless, flush=True)
        fsync(root)
        (root / "nameless").unlink()
        fsync(root)
        synced = describe(root)
        (root / "a").rename(root / "z")
        moved = describe(root)
        mount.kill()
    (mount.upper / "data" / f"{FIRST_NEW + 2}").write_text("made, and never recorded")
    (mount.upper / "data" / "3.bcow").write_text("half an overlay")
    mount.mount()
    assert describe(root) in (synced, moved)
    assert mount.data_files() == [f"{FIRST_NEW}"]


def test_bytes_that_were_cut_off_never_come_back(mount):
    path = mount.root / "a/f"
    kept = path.read_bytes()[:1000]
    with path.open("r+b", 0) as file:
        os.pwrite(file.fileno(), b"cut off", 2000)
        file.truncate(1000)
        os.fdatasync(file.fileno())
    mount.crash()
    os.truncate(path, 300_000)
    assert path.read_bytes() == kept.ljust(300_000, b"\0")


@pytest.mark.parametrize("victim", ["new", "d/f"])
def test_a_full_disk_refuses_writes_loses_nothing_and_recovers(lab, image, victim):
    mount = Writable(lab, image, lab.small_disk(4 * MIB) / "upper")
    root, block = mount.root, b"x" * 16 * KIB
    (root / "early").write_text("synced")
    fsync(root / "early")
    for number in range(300):
        (root / f"unsynced{number:0200}").touch()
    with (root / victim).open("ab", 0) as file:
        with pytest.raises(OSError, match=os.strerror(errno.ENOSPC)):
            file.writelines([block] * 1000)
        os.fsync(file.fileno())
    with pytest.raises(OSError, match=os.strerror(errno.ENOSPC)):
        (root / "more").write_bytes(block * 100)
    fsync(root)
    expected = describe(root)
    mount.crash()
    assert describe(root) == expected
    (root / victim).unlink()

    def has_room():
        with suppress(OSError):
            return (root / "more").write_bytes(block * 50)

    eventually(has_room)
    mount.remount()
    assert (root / "more").read_bytes() == block * 50


def test_emptying_a_file_is_the_way_out_when_the_reserve_is_too_small(lab, image):
    mount = Writable(lab, image, (disk := lab.small_disk(8 * MIB)) / "upper")
    root = mount.root
    (root / "large").write_bytes(bytes(5 * MIB))
    fsync(root)
    for name in "fgh":
        for folder in "a", "a/b", "a/b/c", "d", "d/e":
            for key in "user.1", "user.2":
                os.setxattr(root / folder / name, key, bytes(60 * KIB))
    with pytest.raises(OSError, match=os.strerror(errno.ENOSPC)):
        (disk / "filler").write_bytes(bytes(8 * MIB))
    with suppress(OSError):  # it fails, unless the timer's commit came before the filler
        fsync(root)
    os.truncate(root / "large", 0)
    fsync(root)
    (root / "more").write_text("there is room again")
    expected = describe(root)
    mount.remount()
    assert describe(root) == expected


def test_a_file_whose_sync_failed_never_replaces_a_good_one(lab, image):
    disk = FaultyDisk(lab.dir)
    mount = Writable(lab, image, env=disk.env)
    old = (mount.root / "a/g").read_bytes()
    disk.fail(f"{FIRST_NEW}", "fdatasync", errno.EIO, once=True)
    (mount.root / "spare").write_text("dropped by the kernel")
    (mount.root / "spare").replace(mount.root / "a/g")
    for path in "a/g", "a/g", ".":
        with pytest.raises(OSError, match=os.strerror(errno.EIO)):
            fsync(mount.root / path)
    with pytest.raises(OSError, match=os.strerror(errno.EIO)):
        (mount.root / "more").touch()
    assert mount.daemon.unmount() != 0
    mount.mount()
    assert (mount.root / "a/g").read_bytes() == old
