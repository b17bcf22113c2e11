from pathlib import Path

import pytest

from bassline.common.errors import UnsupportedError
from bassline.common.wire.custody import Custody
from bassline.target.rbd.records import Intent, Record
from bassline.target.store import NEVER_WRITTEN, Epoch

EPOCH = Path(__file__).with_name("epoch-v1.json").read_text()
SWAP = Path(__file__).with_name("swap-v1.json").read_bytes()
IMAGE = "10e5f3a2b4c6"


def test_version_1_is_read_and_written():
    times = 1_700_000_001 * 10**9, 1_700_000_000 * 10**9
    record = Record(IMAGE, Epoch(b"\1" * 16, b"\2" * 16), "client.4321", *times)
    assert (Record.decode(EPOCH, IMAGE), record.encode()) == (record, EPOCH)
    intent = Intent("a", "b", "b.swapping", "client.4321")
    assert (Intent.decode(SWAP), intent.encode()) == (intent, SWAP)


def test_the_keys_that_a_record_may_lack_are_read_and_written():
    stored = Path(__file__).with_name("epoch-v1-all-keys.json").read_text()
    record = Record.decode(EPOCH, IMAGE)
    record = record._replace(
        epoch=record.epoch._replace(held=True),
        size=8192,
        shortened_to=0,
        stopped_ns=1_700_000_002 * 10**9,
    )
    assert (Record.decode(stored, IMAGE), record.encode()) == (record, stored)


def test_a_custody_is_read_and_written():
    stored = Path(__file__).with_name("epoch-v1-custody.json").read_text()
    record, custody = Record.decode(EPOCH, IMAGE), Custody(b"c" * 16, "host", "boot", "a", True)
    record = record._replace(epoch=record.epoch._replace(dropped=True, custody=custody))
    assert (Record.decode(stored, IMAGE), record.encode()) == (record, stored)


@pytest.mark.parametrize("stored", ["", "[]", "7", EPOCH[:-9], EPOCH.replace("0101", "zz"), SWAP])
def test_a_damaged_record_lets_nobody_resume(stored):
    epoch = Record.decode(stored, IMAGE).epoch
    assert epoch.writer == NEVER_WRITTEN.writer
    assert epoch.token not in (b"\2" * 16, Record.decode(stored, "another").epoch.token)


def test_a_newer_version_is_refused():
    with pytest.raises(UnsupportedError, match="upgrade"):
        Record.decode(EPOCH.replace('"version":1', '"version":2'), IMAGE)
