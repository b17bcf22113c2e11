import struct
from pathlib import Path

import pytest
from crc32c import crc32c

from bassline.common.errors import UnsupportedError
from bassline.target.epochs import read_record, write_record
from bassline.target.store import NEVER_WRITTEN, Epoch

SAMPLE = Path(__file__).with_name("epoch-v1.bin")
EPOCH = Epoch(bytes(range(16)), bytes(range(16, 32)))


def record(version):
    """As docs/operations.md has it."""
    body = b"BASSEPCH" + struct.pack("<I", version) + b"".join(EPOCH)
    return body + struct.pack("<I", crc32c(body))


def test_a_version_1_record_always_opens():
    assert SAMPLE.read_bytes() == record(1)
    assert read_record(SAMPLE) == EPOCH


def test_a_record_is_overwritten_in_place(tmp_path):
    write_record(path := tmp_path / "state/record", Epoch(b"a" * 16, b"b" * 16))
    inode = path.stat().st_ino
    write_record(path, EPOCH)
    assert (path.stat().st_ino, path.read_bytes()) == (inode, record(1))


def test_a_missing_cut_or_damaged_record_lets_nobody_resume(tmp_path):
    path = tmp_path / "record"
    assert read_record(path) == NEVER_WRITTEN
    good = record(1)
    for at in range(len(good)):
        for bad in (good[:at], good[:at] + bytes([good[at] ^ 1]) + good[at + 1 :]):
            path.write_bytes(bad)
            assert read_record(path) == NEVER_WRITTEN


def test_a_newer_record_is_refused(tmp_path):
    (path := tmp_path / "record").write_bytes(record(2))
    with pytest.raises(UnsupportedError, match="upgrade"):
        read_record(path)
