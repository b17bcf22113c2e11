"""Real daemons on a pool that has no room left."""

import errno
import os
import random
from contextlib import suppress

import pytest

from tests.support.libnbd import Client, succeeds
from tests.support.programs import run

MIB = 1 << 20
DATA = random.Random(0).randbytes(2 * MIB)


@pytest.fixture
def pool(lab):
    """Its volume has blocks from 16 MiB to 18 MiB, and a hole on either side."""
    pool = lab.small_disk(6 * MIB)
    with (pool / "v").open("wb") as file:
        os.pwrite(file.fileno(), b"o" * len(DATA), 16 * MIB)
        file.truncate(32 * MIB)
    return pool


def fill(pool):
    with suppress(OSError):
        (pool / "ballast").write_bytes(bytes(6 * MIB))


def stored(pool, offset, length):
    return (pool / "v").read_bytes()[offset : offset + length]


@pytest.mark.parametrize("where", ["target", "local"])
@pytest.mark.parametrize("cache", ["writeback", "writethrough", "none"])
def test_overwrites_arrive_and_reads_work_beside_writes_that_have_no_room(lab, pool, cache, where):
    source = lab.target(pool=pool).uri("v") if where == "target" else pool / "v"
    with Client(lab.export(source, "--cache", cache, "--cache-size", "1M").uri) as client:
        fill(pool)
        accepted = [at for at in range(0, 2 * MIB, 8192) if succeeds(client.write, at, b"new")]
        assert bool(accepted) == (cache == "writeback")
        client.write(16 * MIB, DATA)
        assert succeeds(client.flush) != bool(accepted)
        assert stored(pool, 16 * MIB, len(DATA)) == DATA == client.read(16 * MIB, len(DATA))
        client.trim(16 * MIB, len(DATA))  # which makes room
        client.flush()
    found = stored(pool, 0, 2 * MIB)
    assert [at for at in range(0, 2 * MIB, 8192) if found.startswith(b"new", at)] == accepted


def test_a_volume_opens_for_the_first_time_and_comes_back_on_a_full_pool(lab, pool):
    fill(pool)
    target = lab.target(pool=pool)
    export = lab.export(target.uri("v"))
    with Client(export.uri) as client:
        client.write(16 * MIB, b"first")
        client.trim(17 * MIB, 4096)
        client.flush()  # the record takes that room
        target.kill()
        lab.target(pool=pool, port=target.port)
        client.write(16 * MIB + 5, b" second")
        client.flush()
    assert stored(pool, 16 * MIB, 12) == b"first second"


def test_an_acknowledged_write_that_was_lost_and_no_longer_fits_is_kept_and_read(lab, pool):
    target, times = lab.target(pool=pool), (pool / "v").stat()
    with Client(lab.export(target.uri("v"), "--cache", "none").uri) as client:
        client.write(0, DATA)
        target.kill()
        run("fallocate", "--punch-hole", "--length", len(DATA), pool / "v")  # as a power loss does
        os.utime(pool / "v", ns=(times.st_atime_ns, times.st_mtime_ns))
        fill(pool)
        lab.target(pool=pool, port=target.port)
        client.write(16 * MIB, b"needs no room")
        client.zero(4096, 4096)
        expected = DATA[:4096] + bytes(4096) + DATA[8192:]
        assert client.read(0, len(DATA)) == expected
        with pytest.raises(OSError) as failure:  # noqa: PT011
            client.flush()
        assert failure.value.errno == errno.ENOSPC
        (pool / "ballast").unlink()
        client.flush()
    assert stored(pool, 0, len(DATA)) == expected


def test_a_qcow2_disk_is_read_and_overwritten_while_its_new_clusters_have_no_room(lab):
    pool = lab.small_disk(4 * MIB)
    target = lab.target(pool=pool)
    run("bassline", "volume", "create", uri := target.uri("v.qcow2"), "64M")
    with Client(lab.export(uri).uri) as client:
        client.write(0, b"o" * MIB)
        client.flush()
        fill(pool)
        client.write(32 * MIB, DATA)
        client.write(0, DATA[:MIB][::-1])
        assert not succeeds(client.flush)
        assert DATA[:65536][::-1] in (pool / "v.qcow2").read_bytes()
        assert client.read(32 * MIB, len(DATA)) == DATA
        (pool / "ballast").unlink()
        client.flush()
