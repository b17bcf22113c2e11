import contextlib
import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bassline.common.errors import InvalidError
from bassline.common.kernels import ffi, lib
from bassline.common.wire import sparse
from tests.support.kernels import exact

PIECES = st.lists(st.one_of(st.binary(max_size=70), st.integers(0, 300).map(bytes)), max_size=12)


def records(packed):
    """The oracle: each record's literal bytes and count of zeros."""
    while packed:
        literal, zeros = struct.unpack_from("<II", packed)
        yield bytes(packed[8 : 8 + literal]), zeros
        packed = packed[8 + literal :]


@given(PIECES.map(b"".join))
def test_packing_keeps_every_byte_and_leaves_no_long_run_of_zeros(data):
    size = lib.sparse_pack(exact(data), len(data), ffi.NULL, 1 << 20)
    packed, again = exact(bytes(size)), exact(b"\xff" * len(data))
    assert lib.sparse_pack(exact(data), len(data), packed, size) == size
    found = list(records(ffi.buffer(packed, size)[:]))
    assert b"".join(literal + bytes(zeros) for literal, zeros in found) == data
    assert not any(bytes(39) in literal for literal, _ in found)
    assert lib.sparse_unpack(packed, size, again, len(data))
    assert ffi.buffer(again, len(data))[:] == data
    if size:
        assert lib.sparse_pack(exact(data), len(data), exact(bytes(size - 1)), size - 1) > size


@given(st.lists(st.integers(0, 20) | st.just(2**32 - 1), max_size=6), st.integers(0, 60))
def test_records_are_taken_only_if_they_make_exactly_the_size(counts, size):
    packed, expected = struct.pack(f"<{len(counts)}I", *counts), None
    with contextlib.suppress(struct.error):
        found = list(records(packed))
        whole = sum(8 + len(literal) for literal, _ in found) == len(packed)
        if whole and sum(len(literal) + zeros for literal, zeros in found) == size:
            expected = b"".join(literal + bytes(zeros) for literal, zeros in found)
    data = exact(bytes(size))
    if lib.sparse_unpack(exact(packed), len(packed), data, size):
        assert ffi.buffer(data, size)[:] == expected


def test_data_is_packed_only_where_that_pays():
    assert sparse.pack(b"x" * 4000 + bytes(96)) is None
    packed = sparse.pack(b"ab" + bytes(4094))
    assert sparse.unpack(packed, 4096) == b"ab" + bytes(4094)
    assert len(packed) == 10
    with pytest.raises(InvalidError):
        sparse.unpack(packed, 4097)


@pytest.mark.parametrize("period", [512, 4096, 8192, 65536, 1 << 20])
def test_probing_finds_zeros_that_are_worth_packing_whatever_their_period(period):
    for start in range(0, period, period // 8):
        unit = (b"x" * start + bytes(period // 8)).ljust(period, b"x")
        data = unit * ((1 << 20) // period)
        assert lib.sparse_probe(exact(data), len(data), 128)


@pytest.mark.parametrize("size", [0, 7, 8, 9, 5000])
def test_probing_stays_inside_its_data(size):
    assert not lib.sparse_probe(exact(b"x" * size), size, 20_000)
    assert lib.sparse_probe(exact(bytes(size)), size, 1) == (size >= 8)
