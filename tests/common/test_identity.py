import pytest

from bassline.common.identity import Identity
from bassline.common.wire.messages import Message

FILE = Identity(100, "12", 7, modified_ns=50, flushed_ns=40, changed_ns=50)
DISK = Identity(100, "serial", attachment="boot 1", written=8)


@pytest.mark.parametrize(
    ("known", "changes", "why"),
    [
        (FILE, {}, None),
        (FILE, {"changed_ns": 90}, None),  # chmod
        (FILE, {"modified_ns": 10, "changed_ns": 20}, None),  # a power loss
        (FILE, {"modified_ns": 40, "changed_ns": 90}, None),  # a copy as of the last flush
        (FILE, {"generation": None}, None),  # through NFS
        (FILE._replace(modified_ns=None), {"modified_ns": 90, "changed_ns": 90}, None),
        (FILE, {"modified_ns": 39, "changed_ns": 90}, "restored"),
        (FILE, {"modified_ns": 51}, "has changed v"),
        (FILE, {"medium": "13"}, "taken the place"),
        (FILE, {"generation": 8}, "taken the place"),
        (FILE, {"size": 101}, "from 100 to 101"),
        (FILE, {"size": 99}, "from 100 to 99"),
        (DISK, {"size": 200}, None),
        (DISK, {"attachment": "boot 2", "written": 0}, None),
        (DISK, {"medium": None}, None),
        (DISK, {"size": 99}, "from 100 to 99"),
        (DISK, {"written": 9}, "has changed v"),
        (DISK, {"medium": "other", "attachment": "boot 2"}, "another disk"),
        (DISK._replace(medium=None), {"attachment": "boot 2"}, "nothing shows"),
        (DISK, {"attachment": None, "medium": "12", "changed_ns": 1}, "taken the place"),
    ],
)
def test_what_fences_and_what_does_not(known, changes, why):
    difference = known.difference(known._replace(**changes), "v")
    assert difference is None if why is None else why in str(difference)


@pytest.mark.parametrize("identity", [FILE, DISK, Identity()])
def test_it_survives_the_wire(identity):
    assert Identity.read(Message(identity.fields() | {"a later key": []})) == identity
