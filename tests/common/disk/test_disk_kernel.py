import errno
import os
import random

import pytest

from bassline.common.kernels import ffi, lib
from bassline.common.limits import MIB
from tests.support.oracles import PAGE, check_disk, sized, table_of


@pytest.fixture(params=["buffered", "direct"])
def make_disk(request, lab):
    def open_file(flags):
        lab.callback(os.close, fd := os.open(lab.pool / "v", flags))
        return fd

    def make_disk(size, access=os.O_RDWR):
        model = lab.volume("v", size)
        disk = ffi.new("struct disk *", [open_file(access), -1, PAGE, size])
        if request.param == "direct":
            try:
                disk.direct_fd = open_file(access | os.O_DIRECT)
            except OSError:
                pytest.skip("the temporary folder has no direct I/O")
        return disk, model

    return make_disk


@pytest.mark.parametrize(
    ("size", "batches"), [(100, 20), (8 * PAGE, 80), (8 * PAGE + 77, 80), (3 * MIB + 5, 12)]
)
def test_batches_agree_with_the_oracle(make_disk, size, batches):
    (disk, model), rng = make_disk(size), random.Random(size)
    for _ in range(batches):
        check_disk(rng, disk, model)


@pytest.mark.parametrize("size", [100, 2 * PAGE, 2 * PAGE + 77])
def test_a_reader_needs_no_descriptor_but_the_direct_one(make_disk, size, lab):
    (disk, model), (data, _) = make_disk(size, os.O_RDONLY), sized(bytes(size - 1))
    disk.fd = max(disk.fd, disk.direct_fd)
    assert lib.disk_read(disk, *table_of([(1, size - 1)]), data, size - 1) == 0
    assert ffi.buffer(data)[:] == model[1:]
    os.truncate(lab.pool / "v", size - 1)
    assert lib.disk_read(disk, *table_of([(1, size - 1)]), data, size - 1) != 0


def test_a_chain_of_shared_blocks_can_be_longer_than_the_bounce_buffer(make_disk):
    disk, model = make_disk(3 * MIB)
    pairs = [(offset, 999) for offset in range(5, 3 * MIB - 1000, 1000)]
    assert lib.disk_write(disk, *table_of(pairs), *sized(b"x" * 999 * len(pairs))) == 0
    for offset, length in pairs:
        model[offset : offset + length] = b"x" * length
    assert os.pread(disk.fd, 4 * MIB, 0) == model


WRONG = {
    "too little data": (table_of([(0, 10)]), 9),
    "too much data": (table_of([(0, 10)]), 11),
    "a ragged table": (sized(bytes(13)), 0),
    "an empty segment": (table_of([(0, 0)]), 0),
    "a segment past the end": (table_of([(0, 1), (PAGE - 1, 2)]), 3),
    "a segment that wraps around": (table_of([(2**64 - 1, 2)]), 2),
}


@pytest.mark.parametrize("what", WRONG)
def test_wrong_lengths_are_refused_and_change_nothing(make_disk, what):
    (disk, model), (table, size) = make_disk(PAGE), WRONG[what]
    for kernel in (lib.disk_read, lib.disk_read_cached, lib.disk_write):
        assert kernel(disk, *table, *sized(bytes(size))) == errno.EINVAL
    assert os.pread(disk.fd, 2 * PAGE, 0) == model


def test_overlapping_writes_and_odd_blocks_are_refused(make_disk):
    disk, _ = make_disk(PAGE)
    assert lib.disk_write(disk, *table_of([(0, 2), (1, 1)]), *sized(b"abc")) == errno.EINVAL
    for disk.block in (0, 256, 3000, MIB):
        assert lib.disk_write(disk, *table_of([(0, 1)]), *sized(b"a")) == errno.EINVAL


def test_a_failed_system_call_is_reported(make_disk, lab):
    disk, _ = make_disk(2 * PAGE, os.O_RDONLY)
    assert lib.disk_write(disk, *table_of([(0, 1)]), *sized(b"a")) == errno.EBADF
    os.truncate(lab.pool / "v", PAGE)
    assert lib.disk_read(disk, *table_of([(PAGE, 1)]), *sized(b"a")) == errno.EIO
    assert lib.disk_read_cached(disk, *table_of([(PAGE, 1)]), *sized(b"a")) == errno.EAGAIN


def test_a_read_that_may_not_wait_is_right_or_declines(make_disk):
    (disk, model), (data, size) = make_disk(2 * PAGE), sized(bytes(30))
    if error := lib.disk_read_cached(disk, *table_of([(4090, 20), (1, 10)]), data, size):
        assert error == errno.EAGAIN
    else:
        assert disk.direct_fd < 0
        assert ffi.buffer(data)[:] == model[4090:4110] + model[1:11]


@pytest.mark.parametrize("name", ["disk_punch", "disk_zero"])
def test_clearing_touches_only_its_range(make_disk, name):
    (disk, model), kernel = make_disk(4 * PAGE), getattr(lib, name)
    assert kernel(disk, 1, 4 * PAGE) == kernel(disk, 2, 2**64 - 1) == errno.EINVAL
    if (error := kernel(disk, 5, 3 * PAGE)) != errno.ENOTSUP:
        assert error == 0
        model[5 : 5 + 3 * PAGE] = bytes(3 * PAGE)
    assert os.pread(disk.fd, 5 * PAGE, 0) == model


def test_write_out_and_the_probes_check_what_they_are_given(tmp_path):
    with (tmp_path / "v").open("w+b", buffering=0) as file:
        file.write(b"x" * 100)
        disk = ffi.new("struct disk *", [file.fileno(), -1, 4096, 100])
        assert lib.disk_write_out(disk, 0, 100) == lib.disk_writeback_error(disk.fd) == 0
        for offset, length in (0, 0), (0, 101), (101, 1), (1, 2**64 - 1):
            assert lib.disk_write_out(disk, offset, length) == errno.EINVAL
    assert lib.disk_writeback_error(-1) == errno.EBADF
    with open("/proc/self/status") as file:
        assert not lib.disk_dates_writes_at_once(file.fileno())
    with open(os.memfd_create("tmpfs")) as file:
        assert lib.disk_dates_writes_at_once(file.fileno())
