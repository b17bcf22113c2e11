"""The real kernel's page cache, after the disk under it has refused a write."""

import os
import random
import signal
from contextlib import suppress

import pytest

from tests.support.lab import eventually
from tests.support.libnbd import Client, succeeds
from tests.support.thin_disk import MIB, ThinDisk

PAGE = random.Random(0).randbytes(4096)
HOLE = slice(4 * MIB, 4 * MIB + len(PAGE))


def write_back(path):
    """Has the kernel try to write a file's pages, and takes the news that it could not."""
    with path.open("rb") as file, pytest.raises(OSError):  # noqa: PT011
        os.fdatasync(file.fileno())


def evict(path):
    with path.open("rb") as file:
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


@pytest.mark.parametrize(
    ("kind", "cache", "options"),
    [
        ("ext4", "writeback", []),
        ("ext4", "writethrough", []),
        ("ext4", "none", []),
        ("ext4", "writeback", ["--direct"]),
        ("xfs", "writeback", []),
    ],
)
def test_the_flush_that_succeeds_after_a_failed_one_is_on_the_disk(lab, kind, cache, options):
    (disk := ThinDisk(lab, kind)).volume("v", 8 * MIB)
    target = lab.target(*options, pool=disk.folder)
    with Client(lab.export(target.uri("v"), "--cache", cache).uri) as client:
        disk.fail()
        written = succeeds(client.write, HOLE.start, PAGE)
        assert not (written and succeeds(client.flush))
        assert client.read(0, 4) == b"oooo"
        disk.mend()
        eventually(lambda: written or succeeds(client.write, HOLE.start, PAGE))
        eventually(lambda: succeeds(client.flush))
    target.kill()
    assert disk.stored("v")[HOLE] == PAGE


@pytest.mark.parametrize("resuming", [True, False], ids=["the same export", "a new export"])
def test_a_target_does_not_believe_the_pages_that_a_killed_one_left(lab, resuming):
    path = (disk := ThinDisk(lab)).volume("v", 8 * MIB)
    target = lab.target(pool=disk.folder)
    export = lab.export(target.uri("v"), "--cache", "none")
    client = lab.enter_context(Client(export.uri))
    disk.fail()
    client.write(HOLE.start, PAGE)
    target.kill()
    write_back(path)
    disk.mend()
    if not resuming:
        export.kill()
    target = lab.target(pool=disk.folder, port=target.port)
    if not resuming:
        client = lab.enter_context(Client(lab.export(target.uri("v"), "--force").uri))
        client.read(HOLE.start, len(PAGE))
        client.write(HOLE.start, PAGE)
    client.flush()
    target.kill()
    assert disk.stored("v")[HOLE] == PAGE


def test_a_local_export_does_not_believe_the_pages_that_another_program_left(lab):
    path = (disk := ThinDisk(lab)).volume("v", 8 * MIB)
    disk.fail()
    with path.open("r+b") as file:
        os.pwrite(file.fileno(), PAGE, HOLE.start)
    write_back(path)
    disk.mend()
    export = lab.export(path)
    with Client(export.uri) as client:
        client.cache(HOLE.start, len(PAGE))
        client.write(HOLE.start, PAGE)
        client.flush()
    export.signal(signal.SIGKILL)
    export.wait()
    assert disk.stored("v")[HOLE] == PAGE


def test_a_page_that_the_kernel_has_dropped_is_not_read_as_older_bytes(lab):
    path = (disk := ThinDisk(lab)).volume("v", 8 * MIB)
    target = lab.target(pool=disk.folder)
    with Client(lab.export(target.uri("v"), "--cache", "none").uri) as client:
        disk.fail()
        client.write(HOLE.start, PAGE)
        write_back(path)
        evict(path)
        assert path.read_bytes()[HOLE] != PAGE
        assert client.read(HOLE.start, len(PAGE)) == PAGE
        disk.mend()
    target.kill()


def test_a_client_that_leaves_takes_no_error_away_from_another(lab):
    (disk := ThinDisk(lab)).volume("v", 8 * MIB)
    target = lab.target(pool=disk.folder)
    export = lab.export(target.uri("v"))
    with Client(export.uri) as staying:
        disk.fail()
        staying.write(HOLE.start, PAGE)
        with Client(export.uri) as leaving:
            leaving.write(0, b"its departure flushes")
        eventually(lambda: export.status()["clients"] == 1 and "cannot flush" in target.log)
        with suppress(OSError):
            staying.flush()
            pytest.fail("a flush succeeded on a disk that takes no write")
        disk.mend()
        eventually(lambda: succeeds(staying.flush))
    target.kill()
    assert disk.stored("v")[HOLE] == PAGE


def test_a_page_that_lies_and_is_dirty_again_is_dropped_too(lab):
    """The kernel drops only clean pages, and the others keep it from cleaning this one in time."""
    path = (disk := ThinDisk(lab)).volume("v", 24 * MIB)
    target, last = lab.target(pool=disk.folder), 20 * MIB
    with Client(lab.export(target.uri("v"), "--cache", "none").uri) as client:
        disk.fail()
        client.write(last, PAGE[::-1])
        write_back(path)
        disk.mend()
        client.write(0, b"w" * 16 * MIB)
        client.write(last, PAGE)
        client.read(0, 1)
        client.flush()
    target.kill()
    assert disk.stored("v")[last:].startswith(PAGE)
