import os
import random
from pathlib import Path

import pytest

from bassline.common.eager import detach
from bassline.common.errors import BusyError, InvalidError, NotFoundError, UnsupportedError
from bassline.common.limits import KIB
from bassline.initiator.disks.opener import Opener
from bassline.initiator.disks.settings import Settings
from bassline.initiator.formats.qcow2 import copyup, deleting, file
from bassline.initiator.formats.qcow2.chain import Chain
from bassline.initiator.formats.qcow2.indexing import index_chain
from bassline.initiator.formats.qcow2.merge import Order, merge
from bassline.initiator.formats.qcow2.reshaping import members_of
from bassline.initiator.formats.qcow2.snapshot import take_snapshot
from bassline.initiator.formats.work import StoppedError, Work
from tests.support import qemu
from tests.support.model import churn
from tests.support.programs import require_root, run
from tests.support.reshaping import TOP, Judge, backing_names, crashes_of, mixed_chain, shown
from tests.support.storage import PowerLossStorage, dump


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(file, "_LEAST_GROWTH", 0)
    monkeypatch.setattr(copyup, "_PIECE", 16 * KIB)


async def merged(storage, order, top=TOP, **options):
    async with await Chain.open(storage, top, read_only=False) as chain:
        return await merge(chain, order, patience=0, **options)


async def merged_on_disk(top, order):
    async with Opener(Settings()) as opener:
        return await merged(opener, order, top)


@pytest.mark.parametrize("seed", range(15))
async def test_any_range_merges_under_concurrent_writers(tmp_path, seed):
    names, rng = mixed_chain(tmp_path, seed), random.Random(seed)
    ceiling = 5 if seed % 3 else rng.randint(2, 4)
    floor = rng.randint(0, ceiling - 2)
    order = Order(names[floor - 1] if floor else None, names[ceiling - 1], delete=True)
    storage = PowerLossStorage.of(tmp_path, seed=seed, jittery=True)
    async with await Chain.open(storage, TOP, read_only=False) as chain:
        content = qemu.content(tmp_path / TOP)
        writing = detach(churn(chain, content, seed, steps=60, workers=2, longest=20000))
        result = await merge(chain, order, patience=0)
        model = await writing
        await model.check(0, chain.size, chain.read(0, chain.size))
        final = await chain.read(0, chain.size)
    left = names[:floor] + names[ceiling - 1 :]
    assert result.unneeded == result.deleted == names[floor : ceiling - 1]
    assert storage.contents().keys() - {"top.qcow2.index"} == set(left)
    assert not storage.open_devices()
    folder = dump(storage.contents(), tmp_path / "after")
    assert backing_names(folder / TOP) == left
    qemu.assert_same(qemu.content(folder / TOP), final)
    qemu.assert_same(await shown(storage), final)
    qemu.check(folder / order.into)
    if ceiling < 5:
        qemu.assert_same(qemu.content(folder / order.into), qemu.content(tmp_path / order.into))


@pytest.mark.parametrize("seed", range(5))
async def test_trims_that_race_a_merge_never_bring_older_bytes_back(tmp_path, seed):
    mixed_chain(tmp_path, seed)
    storage, unit = PowerLossStorage.of(tmp_path, seed=seed, jittery=True), 16 * KIB
    async with await Chain.open(storage, TOP, read_only=False) as chain:
        expected = bytearray(await chain.read(0, chain.size))
        merging = detach(merge(chain, Order("base.img"), patience=0))
        for offset in random.Random(seed).sample(range(0, chain.size, unit), 6):
            await chain.trim(offset, unit)
            expected[offset : offset + unit] = await chain.read(offset, unit)
        await merging
    qemu.assert_same(await shown(storage), expected)


@pytest.mark.parametrize("compat", ["0.10", "1.1"])
async def test_what_a_short_layer_hid_stays_hidden(tmp_path, compat):
    qemu.io(qemu.create(tmp_path / "long.qcow2", "1M"), "write -P 1 0 1M")
    qemu.create(tmp_path / "short.qcow2", 100 * KIB, "long.qcow2")
    top = qemu.create(tmp_path / TOP, "2M", "short.qcow2", compat=compat)
    await merged_on_disk(top, Order("long.qcow2"))
    assert backing_names(top) == ["long.qcow2", TOP.name]
    qemu.assert_same(qemu.content(top), (b"\1" * 100 * KIB).ljust(2048 * KIB, b"\0"))


async def test_holes_and_zeros_take_no_clusters_when_nothing_is_left_below(tmp_path):
    with (tmp_path / "base.img").open("wb") as base:
        base.seek(8192 * KIB)
        base.write(b"\1" * 128 * KIB)
    qemu.io(qemu.create(tmp_path / "mid.qcow2", "64M", "base.img"), "write -z 16M 32M")
    top = qemu.create(tmp_path / TOP, "64M", "mid.qcow2", compat="0.10")
    result = await merged_on_disk(top, Order())
    assert qemu.check(top)["allocated-clusters"] == 2
    assert result.unneeded == [str(tmp_path / "base.img"), str(tmp_path / "mid.qcow2")]
    qemu.img("compare", top, tmp_path / "mid.qcow2")


async def test_a_base_in_another_folder_is_still_found(tmp_path):
    for folder in "a", "a/b", "c":
        (tmp_path / folder).mkdir()
    qemu.io(qemu.create(tmp_path / "a/base.img", "1M"), "write -P 1 0 1M")
    qemu.io(qemu.create(tmp_path / "a/b/1.qcow2", "1M", "../base.img"), "write -P 2 0 1k")
    top = qemu.create(tmp_path / "c" / TOP, "1M", "../a/b/1.qcow2")
    await merged_on_disk(top, Order("base.img"))
    assert qemu.info(top)["backing-filename"] == "../a/base.img"
    qemu.img("compare", top, tmp_path / "a/b/1.qcow2")


@pytest.mark.parametrize("into", [TOP.name, "2.qcow2"])
async def test_power_loss_at_every_write_keeps_the_disk_and_a_rerun_finishes(tmp_path, into):
    names = mixed_chain(tmp_path, 4 if into == "2.qcow2" else 3, depth=4)
    expected, judge = qemu.content(tmp_path / TOP), Judge(tmp_path)
    order = Order("base.img", into)
    crashes = await crashes_of(tmp_path, lambda chain: merge(chain, order, patience=0))
    assert len(crashes) > 8
    for files in crashes:
        judge.check(files, into)
        qemu.assert_same(await shown(storage := PowerLossStorage(files)), expected)
        result = await merged(storage, order)
        assert result.layers == len(names) - names.index(into) + 1
        assert not any(name.endswith(".merging") for name in storage.contents())
        qemu.assert_same(await shown(storage), expected)


def bytes_changed(storage, name):
    """By the openings so far, which it then forgets."""
    devices, storage.devices = storage.devices, storage.open_devices()
    logs = (device.log for device in devices if device.name == name and not device.read_only)
    return sum(size for log in logs for op, parts in log if op == "write" for _, size in parts)


@pytest.mark.parametrize(
    ("into", "file_name"), [(TOP.name, TOP.name), ("1.qcow2", "1.qcow2.merging")]
)
async def test_a_merge_that_was_stopped_does_not_redo_its_work(tmp_path, into, file_name):
    qemu.chain(tmp_path, "1M", ["write -P 1 0 1M"], [], cluster_size=4096)
    qemu.create(tmp_path / TOP, "1M", "1.qcow2", cluster_size=4096)
    storage, order = PowerLossStorage.of(tmp_path), Order(into=into)

    def stop_late(done, total):
        work.stopping = done > total * 3 // 4

    with pytest.raises(StoppedError):
        await merged(storage, order, progress=(work := Work(stop_late)))
    storage.power.cut()
    assert bytes_changed(storage, file_name) > 750 * KIB
    await merged(storage, order)
    assert bytes_changed(storage, file_name) < 300 * KIB
    assert await shown(storage) == b"\1" * 1024 * KIB


async def test_a_layer_in_use_elsewhere_is_left_alone_and_a_stale_draft_is_not_trusted(tmp_path):
    qemu.chain(tmp_path, "1M", ["write -P 1 0 1M"], ["write -P 2 0 4k"], cluster_size=4096)
    qemu.create(tmp_path / TOP, "1M", "1.qcow2")
    storage, order = PowerLossStorage.of(tmp_path), Order(into="1.qcow2")
    async with (
        await Chain.open(storage, Path("1.qcow2"), read_only=True),
        await Chain.open(storage, TOP, read_only=False) as chain,
    ):
        with pytest.raises(BusyError):
            await merge(chain, order, patience=0)
        assert bytes(await chain.read(4095, 2)) == b"\2\1"
    async with await Chain.open(storage, Path("0.qcow2"), read_only=False) as base:
        await base.write(4096, b"\3")
    await merged(storage, order)
    assert (await shown(storage))[4095:4098] == b"\2\3\1"


async def test_layers_that_another_chain_has_open_are_not_deleted(tmp_path):
    names = mixed_chain(tmp_path, 0)
    storage = PowerLossStorage.of(tmp_path)
    async with await Chain.open(storage, Path("2.qcow2"), read_only=True):
        result = await merged(storage, Order(delete=True))
    assert (result.deleted, list(result.kept)) == (["3.qcow2"], names[:3])


@pytest.mark.parametrize("holder", ["1.qcow2", "2.qcow2"])
async def test_internal_snapshots_and_wrong_ranges_are_refused(tmp_path, holder):
    top = qemu.chain(tmp_path, "1M", ["write 0 4k"], [], [])
    qemu.img("snapshot", "-c", "kept", tmp_path / holder)
    before = top.read_bytes()
    for order, error in (
        (Order("0.qcow2", delete=True), UnsupportedError),
        (Order("2.qcow2", "1.qcow2"), InvalidError),
        (Order("3.qcow2"), NotFoundError),
    ):
        with pytest.raises(error):
            await merged_on_disk(top, order)
    assert top.read_bytes() == before


@pytest.mark.parametrize("ignoring", [False, True])
async def test_layers_that_a_closed_image_rests_on_are_spared(tmp_path, ignoring):
    names = mixed_chain(tmp_path, 0)
    clone = qemu.create(tmp_path / "clone.qcow2", "1M", "2.qcow2")
    result = await merged_on_disk(tmp_path / TOP, Order(delete=True, ignore_dependants=ignoring))
    spared = [] if ignoring else names[:3]
    assert [Path(name).name for name in result.kept] == spared
    assert {path.name for path in tmp_path.iterdir()} == {*spared, clone.name, TOP.name}
    assert ignoring or result.kept[str(tmp_path / "2.qcow2")] == f"{clone} rests on it"


async def killed_after_its_merge(tmp_path, monkeypatch, order):
    async def killed(*_, **__):
        raise StoppedError

    mixed_chain(tmp_path, 0)
    with monkeypatch.context() as patch:
        patch.setattr(deleting, "delete", killed)
        with pytest.raises(StoppedError):
            await merged_on_disk(tmp_path / TOP, order)


@pytest.mark.parametrize("into", [TOP.name, "3.qcow2"])
async def test_a_rerun_deletes_what_a_killed_merge_had_left(tmp_path, monkeypatch, into):
    await killed_after_its_merge(tmp_path, monkeypatch, order := Order("base.img", into, True))
    assert (await merged_on_disk(tmp_path / TOP, order)).deleted
    left = {path.name.removesuffix(".index") for path in tmp_path.iterdir()}
    assert left == {"base.img", into, TOP.name}


async def test_a_rerun_spares_a_layer_that_has_changed_since(tmp_path, monkeypatch):
    await killed_after_its_merge(tmp_path, monkeypatch, order := Order("base.img", delete=True))
    qemu.io(tmp_path / "2.qcow2", "write 0 512")
    result = await merged_on_disk(tmp_path / TOP, order)
    assert [Path(name).name for name in result.kept] == ["1.qcow2", "2.qcow2"]
    assert result.deleted == [str(tmp_path / "3.qcow2")]


def test_a_list_of_version_1_is_read_unless_it_is_cut_short():
    sample = Path(__file__).with_name("deleting-v1.bin").read_bytes()
    assert deleting.decode(sample) == [("../jan.qcow2", "1f-30000-5-5"), ("feb.qcow2", None)]
    assert deleting.decode(sample[:-1]) == []


async def test_a_base_with_internal_snapshots_is_flattened_and_keeps_them(tmp_path):
    top = qemu.chain(tmp_path, "1M", ["write -P 1 0 8k"], ["write -P 2 64k 4k"])
    qemu.img("snapshot", "-c", "kept", base := tmp_path / "0.qcow2")
    qemu.io(base, "write -P 3 4k 8k")
    before, content = base.read_bytes(), qemu.content(top)
    await merged_on_disk(top, Order())
    assert (backing_names(top), base.read_bytes()) == ([top.name], before)
    qemu.assert_same(qemu.content(top), content)


@pytest.mark.parametrize("compat", ["0.10", "1.1"])
async def test_a_size_that_is_no_multiple_of_512_outlives_snapshots_and_merges(tmp_path, compat):
    (tmp_path / "base.img").write_bytes(random.Random(0).randbytes(99_999))
    with qemu.create(tmp_path / TOP, "1M", "base.img", compat=compat).open("r+b") as top:
        os.pwrite(top.fileno(), (size := 100_001).to_bytes(8), 24)
    storage = PowerLossStorage.of(tmp_path)
    expected = bytearray(await shown(storage))
    async with await Chain.open(storage, TOP, read_only=False) as chain:
        for name in "a.qcow2", "b.qcow2":
            await chain.write(size - 1, name[:1].encode())
            await take_snapshot(chain, name, patience=0)
        expected[-1:] = b"b"
        for order in Order(into="b.qcow2"), Order():
            await merge(chain, order, patience=0)
            qemu.assert_same(await chain.read(0, chain.size), expected)
    qemu.assert_same(await shown(storage, "b.qcow2"), expected)
    qemu.assert_same(await shown(storage), expected)
    qemu.check(path := dump(storage.contents(), tmp_path / "after") / TOP)
    qemu.assert_same(qemu.content(path), expected[: size - size % 512])


async def test_a_merge_of_nothing_writes_only_an_index_that_is_out_of_date(tmp_path):
    mixed_chain(tmp_path, 0)
    storage, nothing = PowerLossStorage.of(tmp_path), Order("3.qcow2")
    await merged(storage, nothing)
    assert not storage.power.changes
    await index_chain(storage, TOP)
    changes = storage.power.changes
    await merged(storage, nothing)
    assert storage.power.changes == changes
    storage.disks["1.qcow2"].version += 1
    await merged(storage, nothing)
    assert storage.power.changes > changes


def leave_list(top, *layers):
    file = top.with_name(top.name + deleting.SUFFIX)
    file.write_bytes(deleting.encode([deleting.Listed(*layer) for layer in layers]))
    return file


async def test_a_list_does_not_outlive_a_merge_that_keeps_its_layers(tmp_path):
    names, top = mixed_chain(tmp_path, 0), tmp_path / TOP
    async with Opener(Settings()) as opener, await Chain.open(opener, top, read_only=True) as chain:
        await deleting.announce(chain, members_of(chain))
    await merged_on_disk(top, Order())
    await merged_on_disk(top, Order(delete=True))
    assert {path.name for path in tmp_path.iterdir()} == set(names)


@pytest.mark.parametrize("how", ["rm", "remove", "rename"])
async def test_a_list_does_not_pass_to_the_next_image_of_its_name(tmp_path, monkeypatch, how):
    await killed_after_its_merge(tmp_path, monkeypatch, order := Order(delete=True))
    top = tmp_path / TOP
    if how == "rm":
        top.unlink()
        qemu.create(top, "1M", qemu.create(tmp_path / "other.qcow2", "1M").name)
    else:
        run("bassline", "volume", how, top, *["old.qcow2"] * (how == "rename"))
        qemu.create(top, "1M")
    await merged_on_disk(top, order)
    assert (tmp_path / "base.img").exists()


@pytest.mark.parametrize("name", ["mail", "a\0b"])
async def test_a_made_up_list_deletes_nothing(tmp_path, name):
    leave_list(top := qemu.create(tmp_path / TOP, "1M"), (name, None))
    (bystander := tmp_path / "mail.index").write_text("another program's")
    await merged_on_disk(top, Order(delete=True))
    assert bystander.exists()


async def test_the_list_of_another_user_is_ignored(tmp_path, monkeypatch):
    require_root()
    await killed_after_its_merge(tmp_path, monkeypatch, order := Order(delete=True))
    os.chown(tmp_path / f"{TOP}{deleting.SUFFIX}", 12345, -1)
    assert not (await merged_on_disk(tmp_path / TOP, order)).deleted
