"""Dependants, renaming and space on RBD."""

import pytest

from bassline.common.errors import ExistsError
from bassline.common.limits import MIB
from bassline.target.rbd.space import within_quota
from tests.support import qemu


async def test_images_are_found_wherever_rbd_keeps_their_first_bytes(ceph, place, store, tmp_path):
    qemu.create(tmp_path / "base.img", "1M")
    file = qemu.create(tmp_path / "clone.qcow2", "1M", "base.img")
    for name in "base.img", "blank.qcow2":
        await store.create(name, MIB)
    ceph.run("rbd", "import", file, f"{place}/plain.img")
    striping = "--stripe-unit", "4K", "--stripe-count", "4"
    ceph.run("rbd", "import", file, f"{place}/striped.qcow2", *striping)
    ceph.run("rbd", "snap", "create", snapshot := f"{place}/plain.img@now")
    ceph.run("rbd", "clone", "--rbd-default-clone-format=2", snapshot, f"{place}/cloned.qcow2")
    for _ in "first", "from what it remembers":
        found, unread = await store.survey(["blank.qcow2", "base.img"])
        names = ["cloned.qcow2", "plain.img", "striped.qcow2"]
        assert (found, unread) == ([(name, 1, True, True) for name in names], [])
    assert len(store._surveyor._plain) == 3


async def test_a_volume_is_renamed_but_never_over_another(store):
    for name, size in ("vms/a", MIB), ("vms/b", 2 * MIB):
        await store.create(name, size)
    with pytest.raises(ExistsError):
        await store.rename("vms/a", "vms/b")
    await store.rename("vms/a", "vms/c")
    assert {v.name: v.size for v in await store.volumes()} == {"vms/b": 2 * MIB, "vms/c": MIB}
    await (await store.open("vms/c", writable=True)).device.abandon()


def test_a_quota_bounds_the_pool():
    assert [within_quota(3, 7, quota) for quota in (0, 20, 5, 2)] == [
        *((10, 7), (10, 7), (5, 2), (2, 0))
    ]
