"""What a backup copies, what it keeps, and what it does to the disk's chain."""

import itertools
import os
import shutil
from pathlib import Path

import pytest

from bassline.common.disk.device import FileDevice
from bassline.common.disk.locks import lock_image
from bassline.common.errors import ExistsError, InvalidError, NoSpaceError
from bassline.common.limits import MIB
from bassline.initiator.disks.backup import catalog, checkpoints, job
from bassline.initiator.disks.backup.records import RecordFile
from bassline.initiator.disks.reverting import revert
from tests.support import qemu
from tests.support.backups import BackedUpDisk, with_opener
from tests.support.crashing import Crasher
from tests.support.programs import refused, run


@pytest.fixture
def disk(tmp_path):
    return BackedUpDisk(tmp_path)


def names(folder):
    return sorted(path.name for path in folder.iterdir())


@pytest.mark.parametrize("layout", [{}, {"cluster_size": 4096, "compat": "0.10"}])
def test_increments_follow_writes_zeros_and_resizes_and_are_folded_right(tmp_path, layout):
    disk = BackedUpDisk(tmp_path, **layout)
    qemu.io(disk.path, "write -P 9 512k 512k")
    assert disk.back_up().backup.full
    for sizes in ["600k", "2M"], ["700k"], ["3M"], []:
        for size in sizes:
            run("bassline", "volume", "resize", disk.path, size, "--shrink")
        disk.scribble()
        assert not disk.back_up(keep=2).backup.full
        disk.check_all()
    assert [each.backup.full for each in disk.listed()] == [True, False]
    assert len(names(disk.safe)) == 3
    assert len(disk.layers()) == 2


def test_holes_and_zeros_take_no_space(tmp_path):
    disk = BackedUpDisk(tmp_path, size=64 * MIB, preallocation="metadata")
    assert disk.back_up().backup.stored < MIB
    qemu.io(disk.path, "write -P 0 0 8M", "write -P 1 60M 1k")
    assert qemu.check(disk.back_up().image)["allocated-clusters"] == 1


def overwrite_a_byte(path):
    with path.open("r+b") as file:
        file.seek(-1, os.SEEK_END)
        file.write(b"x")


def replace_the_disk(disk):
    disk.path.unlink()
    qemu.create(disk.path, MIB)


DOUBTS = {
    "no checkpoint": [
        lambda disk: with_opener(lambda opener: revert(opener, disk.path, "base.qcow2")),
        lambda disk: qemu.img("rebase", "-b", "", disk.path),
        replace_the_disk,
    ],
    "lower layers": [
        lambda disk: qemu.io(disk.path.with_name("base.qcow2"), "write -P 3 900k 4k"),
        lambda disk: qemu.img("commit", disk.path),
        lambda disk: disk.path.with_name("vm.qcow2.checkpoints").unlink(),
    ],
    "is missing": [lambda disk: next(iter(disk.taken)).unlink()],
    "has changed": [lambda disk: overwrite_a_byte(next(iter(disk.taken)))],
    "the first": [lambda disk: os.truncate(disk.safe / "vm.backups", 4096)],
}


@pytest.mark.parametrize(("why", "harm"), [(why, harm) for why in DOUBTS for harm in DOUBTS[why]])
def test_a_backup_is_full_when_nothing_proves_what_has_changed(tmp_path, why, harm):
    (tmp_path / "disks").mkdir()
    qemu.create(tmp_path / "disks/base.qcow2", MIB)
    disk = BackedUpDisk(tmp_path, backing="base.qcow2")
    disk.back_up()
    disk.scribble()
    harm(disk)
    assert why in disk.back_up().why_full
    assert not disk.run(keep=1).why_full
    assert [each.state for each in disk.listed()] == ["ok"]


def test_a_long_chain_of_backups_is_begun_anew_and_the_listing_shows_damage(disk, monkeypatch):
    monkeypatch.setattr(job, "LONGEST_CHAIN", 2)
    made = [disk.run() for _ in range(3)]
    assert [each.backup.full for each in made] == [True, False, True]
    made[0].image.unlink()
    assert [each.state for each in disk.listed()] == ["missing", "base-damaged", "ok"]


def test_snapshots_and_shared_checkpoints_stay_as_they_are(disk):
    disk.back_up()
    run("bassline", "image", "snapshot", disk.path, "mine.qcow2")
    disk.scribble()
    shared = disk.back_up().backup.checkpoint
    clone = qemu.create(disk.path.with_name("clone.qcow2"), backing=shared)
    before = {name: clone.with_name(name).read_bytes() for name in disk.layers()[:-1]}
    for _ in range(3):
        disk.scribble()
        assert not disk.back_up().backup.full
    assert disk.layers()[:-2] == list(before)
    assert before == {name: clone.with_name(name).read_bytes() for name in before}


def test_a_large_checkpoint_is_not_copied_for_a_small_change(tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoints, "_ALWAYS_MERGED", 0)
    disk = BackedUpDisk(tmp_path, size=8 * MIB)
    qemu.io(disk.path, "write -P 5 0 8M")
    large = disk.run().backup.checkpoint
    for _ in range(3):
        disk.scribble()
        disk.back_up()
    assert (disk.layers()[0], len(disk.layers())) == (large, 3)


def test_a_template_is_only_read(disk):
    qemu.create(disk.path.with_name("clone.qcow2"), backing=disk.path.name)
    assert "clone.qcow2 rests on it" in disk.back_up().why_full
    assert names(disk.path.parent) == ["clone.qcow2", "vm.qcow2"]


def test_each_folder_gets_increments_and_many_folders_add_few_layers(disk, tmp_path):
    for turn, name in enumerate("abaab"):
        disk.scribble()
        assert disk.back_up(tmp_path / name).backup.full == (turn < 2)
    for name in "cdef":
        disk.run(tmp_path / name)
    assert len(disk.layers()) == checkpoints.MOST_FOLDERS + 1


def test_disks_share_a_folder_unless_they_share_a_name(disk, tmp_path):
    other, namesake = BackedUpDisk(tmp_path, "db.qcow2"), BackedUpDisk(tmp_path / "elsewhere")
    for each in disk, other, disk, other:
        each.back_up(keep=1)
    assert len(disk.listed()) == 2
    with pytest.raises(ExistsError, match="another folder"):
        namesake.run(disk.safe)
    assert namesake.layers() == ["vm.qcow2"]


def test_a_copy_of_a_disk_does_not_expire_the_backups_of_the_original(disk, tmp_path):
    disk.back_up()
    home = disk.path.parent
    disk.path = shutil.copytree(home, tmp_path / "copy") / disk.path.name
    with pytest.raises(ExistsError, match="another folder"):
        disk.run(keep=1)
    disk.check_all()
    shutil.rmtree(home)  # so it has been moved
    assert disk.back_up().backup.full
    disk.path = disk.path.parent.rename(home) / disk.path.name
    assert not disk.back_up().backup.full


def test_a_backup_of_a_backup_leaves_it_as_it_is(disk, tmp_path):
    disk.path, before = disk.back_up().image, names(disk.safe)
    disk.back_up(tmp_path / "far")
    assert names(disk.safe) == before
    assert [each.state for each in disk.listed()] == ["ok"]


def test_a_second_backup_at_once_is_refused_and_the_listing_is_not(disk, tmp_path):
    def meanwhile(done, total):
        if not refusals and any(disk.safe.glob("*.partial")):
            for folder in disk.safe, tmp_path / "other":
                refusals.append(refused("bassline", "backup", disk.path, folder))
            assert "vm-0001" in run("bassline", "backup", "--list", disk.safe)

    disk.run()
    refusals = []
    disk.back_up(progress=meanwhile)
    assert ["another backup is under way" in line for line in refusals] == [True, True]


def test_backups_that_fail_leave_nothing_and_add_one_layer_at_most(disk):
    def full_folder(done, total):
        if any(disk.safe.glob("*.partial")):
            raise NoSpaceError("no room")

    disk.back_up()
    for full in False, True, False:
        disk.scribble()
        with pytest.raises(NoSpaceError):
            disk.run(progress=full_folder, full=full)
    assert (len(names(disk.safe)), len(disk.layers())) == (2, 3)
    assert not disk.back_up().backup.full


def test_an_expired_backup_stays_while_it_is_read_or_built_on(disk):
    first = disk.back_up().image
    with first.open("rb") as file:
        lock_image(file.fileno(), "first", writable=False)
        assert "locked" in disk.back_up(keep=1, trouble=True).trouble[0]
    clone = qemu.create(disk.safe / "clone.qcow2", backing=first.name)
    assert "clone.qcow2" in disk.back_up(keep=1, full=True, trouble=True).trouble[0]
    assert [each.state for each in disk.listed()] == ["ok"] * 3
    clone.unlink()
    assert len(disk.back_up(keep=1).removed) == 3
    assert len(names(disk.safe)) == 2


def test_a_kill_at_any_point_spoils_nothing_and_the_next_run_clears_up(disk, tmp_path):
    """BASSLINE_KILL_STRIDE=1 tries every system call. It takes minutes, so add `-o timeout=0`."""
    crasher, stride = Crasher(tmp_path), int(os.environ.get("BASSLINE_KILL_STRIDE", "113"))
    for nth in itertools.count(1, stride):
        while disk.back_up(keep=2).why_full:
            pass
        assert len(names(disk.safe)) == 3
        assert len(names(disk.path.parent)) == 3
        disk.scribble()
        content, newest = qemu.content(disk.path), disk.listed()[-1].image
        killed = crasher.kills(lambda: disk.run(keep=2), nth)
        qemu.assert_same(qemu.content(disk.path), content)
        assert newest in [each.image for each in disk.listed()]
        for image in disk.safe.glob("*.qcow2"):
            qemu.assert_same(qemu.content(image), disk.taken.setdefault(image, content))
        if not killed:
            break
    assert nth > 100


async def load(path, magic, parse):
    async with await FileDevice.open(path, writable=False) as file:
        return await RecordFile(file, magic).load(parse)


async def test_the_samples_of_version_1_are_read():
    here = Path(__file__).parent
    contents = await load(here / "backups-v1.bin", catalog.MAGIC, catalog.Contents.read)
    ledger = await load(here / "checkpoints-v1.bin", checkpoints.MAGIC, checkpoints.Ledger.read)
    assert [(each.number, each.full) for each in contents.backups] == [(1, True), (2, False)]
    assert ledger.held == {contents.backups[-1].checkpoint: contents.id}


def test_another_file_under_the_catalog_s_name_is_left_alone(disk):
    disk.safe.mkdir()
    (notes := disk.safe / "vm.backups").write_text("precious")
    with pytest.raises(InvalidError, match="move it away"):
        disk.run()
    assert notes.read_text() == "precious"
