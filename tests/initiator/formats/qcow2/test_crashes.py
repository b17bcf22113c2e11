"""Power loss and failing disks at every write: at worst leaks, and all that was flushed."""

import asyncio
import itertools
import random
from contextlib import suppress
from pathlib import Path

import pytest

from bassline.common.errors import BasslineError, NoSpaceError, StorageError
from bassline.common.limits import KIB, MIB
from bassline.initiator.formats.qcow2 import header as headers
from bassline.initiator.formats.qcow2.chain import Chain
from bassline.initiator.formats.qcow2.header import Link
from bassline.initiator.formats.qcow2.space import Space
from bassline.initiator.formats.qcow2.stack import relink
from tests.support import qemu
from tests.support.chains import SEEDS, cramp
from tests.support.promises import Promises, assert_kept
from tests.support.storage import PowerLossStorage, dump

TOP, SIZE = Path("top.qcow2"), 256 * KIB
FLUSH = ("flush",)
# With these, a refcount block counts 32 KiB of the file, and a cluster of their table 2 MiB.
TINY = {"cluster_size": 512, "refcount_bits": 64}

EVERYTHING = [
    ("write", 100, 700),
    ("write", 150_000, 1100),
    FLUSH,
    ("write", 300, 50),
    ("write", 70_000, 10),
    ("zero", 63_000, 20_000),
    FLUSH,
    ("trim", 0, 16 * KIB),
    FLUSH,
    ("write", 200_000, 900),
    ("write", 66_000, 600),
    FLUSH,
]
RESIZES = [
    ("resize", 66_048),
    ("write", 65_000, 900),
    ("resize", 2 * MIB + 64 * KIB),
    ("write", 2 * MIB + 5, 600),
    FLUSH,
]
GROWTH = [("write", 130 * KIB + 40 * KIB * step, 5 * KIB) for step in range(3)]
GROWTH = [GROWTH[0], FLUSH, *GROWTH[1:], FLUSH]


def plain(top):
    qemu.io(top, "write -P 2 64k 16k")


def snapshotted(top):
    plain(top)
    qemu.img("snapshot", "-c", "kept", top)


def compressed(top):
    qemu.io(top, *(f"write -c -P {at} {at}k 4k" for at in (0, 4, 60, 64, 68, 72)))


def nearly_full(top):
    """Its refcount table has room for a few more clusters."""
    qemu.img("resize", top, "3M")
    qemu.io(top, "write -P 3 1M 1980k")
    assert 2 * MIB - 16 * KIB < top.stat().st_size < 2 * MIB


SCENES = {
    "tiny-clusters": (TINY, plain, EVERYTHING),
    "version-2": ({"compat": "0.10", "cluster_size": 4096}, plain, EVERYTHING),
    "subclusters": ({"extended_l2": True, "cluster_size": 16384}, plain, EVERYTHING),
    "snapshot": ({"cluster_size": 4096, "refcount_bits": 2}, snapshotted, EVERYTHING),
    "compressed": ({"cluster_size": 4096, "lazy_refcounts": True}, compressed, EVERYTHING),
    "resize": (TINY, plain, RESIZES),
    "refcount-table": (TINY, nearly_full, GROWTH),
}


class Scene:
    def __init__(self, name, folder):
        options, prepare, self.steps = SCENES[name]
        self.folder, self.top = folder, folder / TOP
        (folder / "base.img").write_bytes(random.Random(0).randbytes(SIZE - 1000))
        prepare(qemu.create(self.top, SIZE, "base.img", **options))
        self.content, self.files = qemu.content(self.top), PowerLossStorage.of(folder).contents()
        self._has_snapshot, self._sound = prepare is snapshotted, set()

    async def judge(self, files, promises):
        """QEMU finds no damage, and what was promised is there."""
        if (key := hash(bytes(files[TOP.name]))) not in self._sound:
            dump(files, self.folder)
            qemu.check(self.top, leaks=True)
            if self._has_snapshot and len(self._sound) % 4 == 0:
                qemu.assert_same(qemu.content(self.top, "kept"), self.content)
            self._sound.add(key)
        async with await Chain.open(PowerLossStorage(files, cache=0), TOP, read_only=True) as chain:
            assert_kept(bytes(await chain.read(0, chain.size)), *promises)

    async def crash_everywhere(self, **options):
        storage, promises = PowerLossStorage(self.files, **options), Promises(self.content)
        storage.power.odds, crashes = [0.3, 0.5, 0.8], []

        def crash():
            crashes.extend((storage.survivors(), promises.frozen()) for _ in range(2))

        storage.power.on_change = crash
        async with await Chain.open(storage, TOP, read_only=False) as chain:
            for step in self.steps:
                await promises.perform(chain, *step)
                crash()
        for files, promised in crashes:
            await self.judge(files, promised)
        return storage


@pytest.fixture(autouse=True)
def _small_files(monkeypatch):
    monkeypatch.setattr("bassline.initiator.formats.qcow2.file._LEAST_GROWTH", 0)


@pytest.mark.parametrize("cache", [0, 256 * KIB])
@pytest.mark.parametrize("name", SCENES)
async def test_power_loss_at_any_write_leaves_leaks_at_worst(name, cache, tmp_path):
    scene = Scene(name, tmp_path)
    storage = await scene.crash_everywhere(cache=cache)
    before, after = (headers.decode(f[TOP.name], "") for f in (scene.files, storage.contents()))
    assert (before.l1_offset != after.l1_offset) == (name == "resize")
    assert (before.refcount_table_clusters < after.refcount_table_clusters) == ("table" in name)
    qemu.check(dump(storage.survivors(), tmp_path) / TOP)


async def test_the_crashes_would_show_a_missing_barrier(tmp_path, monkeypatch):
    link = Space._link

    async def link_without_barrier(self, blocks):
        return await link(self, blocks) if blocks else range(0)

    monkeypatch.setattr(Space, "_link", link_without_barrier)
    with pytest.raises(AssertionError, match=r"ERROR|byte \d+ is"):
        await Scene("version-2", tmp_path).crash_everywhere()


@pytest.mark.parametrize("seed", SEEDS[: len(SEEDS) // 3])
async def test_rival_writers_on_a_flaky_disk_keep_what_each_flushed(seed, tmp_path, monkeypatch):
    """Each has its own part of the disk, but they share clusters, tables and commits."""
    cramp(monkeypatch)
    rng, scene, part = random.Random(seed), Scene([*SCENES][seed % 5], tmp_path), 20_000
    storage = PowerLossStorage(scene.files, seed=seed, cache=seed % 2 * 256 * KIB, jittery=True)
    rivals, crashes = [Promises(scene.content) for _ in range(5)], []

    def promised():
        flushed = bytearray(scene.content)
        for at, rival in zip(itertools.count(0, part), rivals):
            flushed[at : at + part] = rival.flushed[at : at + part]
        return flushed, [change[:2] for rival in rivals for change in rival.since], {SIZE}

    async def trouble(op, done):
        await jitter(op, done)
        if rng.random() < 0.02:
            crashes.append((storage.survivors(), promised()))
        storage.disks[TOP.name].failing = {"write": NoSpaceError} if rng.random() < 0.02 else {}

    async def work(start, rival):
        for _ in range(15):
            length = rng.randint(1, rng.choice([600, 9000]))
            verb = rng.choice(["write", "write", "zero", "trim", "flush"])
            with suppress(NoSpaceError):
                await rival.perform(chain, verb, start + rng.randint(0, part - length), length)

    chain = await Chain.open(storage, TOP, read_only=False)
    jitter, storage.devices[0].gate = storage.devices[0].gate, trouble
    await asyncio.gather(*map(work, itertools.count(0, part), rivals))
    await chain.abandon()
    for crash in (*crashes, (storage.survivors(), promised())):
        await scene.judge(*crash)


def fail_once(storage, point, what, error):
    """Makes one request to the top fail, and gives the list that will then name it."""
    disk, numbers, failed = storage.disks[TOP.name], itertools.count(), []
    kinds = {"write": ("write", "zero", "resize")}.get(what, (what,))

    async def gate(op, done):
        disk.failing = {}
        if op in kinds and not done and next(numbers) == point:
            disk.failing = {what: error}
            failed.append(op)

    storage.devices[0].gate = gate
    return failed


@pytest.mark.parametrize(
    ("what", "error", "cache"),
    [
        ("write", NoSpaceError, 0),
        ("write", StorageError, 256 * KIB),
        ("read", StorageError, 0),
        ("flush", StorageError, 256 * KIB),
    ],
)
@pytest.mark.parametrize("name", SCENES)
async def test_a_request_can_fail_at_any_point_and_the_rest_go_on(
    name, what, error, cache, tmp_path
):
    scene = Scene(name, tmp_path)
    for point in itertools.count():
        storage, promises = (
            PowerLossStorage(scene.files, seed=point, cache=cache),
            Promises(scene.content),
        )
        chain = await Chain.open(storage, TOP, read_only=False)
        failed, errors = fail_once(storage, point, what, error), 0
        for step in (*scene.steps, FLUSH):
            try:
                await promises.perform(chain, *step)
            except error:
                errors += 1
        # Only after a failed flush does a file stay unusable.
        assert errors <= len(failed) or what == "flush"
        await chain.abandon()
        await scene.judge(storage.survivors(), promises.frozen())
        if not failed:
            break
    assert point


@pytest.mark.parametrize("name", ["b", "a-longer-name.img", "x" * 600])
async def test_a_new_backing_name_arrives_whole_or_not_at_all(name, tmp_path):
    qemu.create(tmp_path / "base.qcow2", SIZE)
    qemu.create(tmp_path / TOP, SIZE, "base.qcow2", cluster_size=4096)
    storage, seen = PowerLossStorage.of(tmp_path), set()

    def crash():
        for _ in range(50):
            with suppress(BasslineError):
                seen.add(headers.decode(bytes(storage.survivors()[TOP.name]), "").backing)
                continue
            seen.add("damaged")

    storage.power.on_change = crash
    async with storage.cached(await storage.open_uncached(TOP, read_only=False)) as device:
        await relink(device, Link(name, "raw"))
        assert headers.decode(bytes(await device.read(0, 4096)), "").backing.name == name
    assert seen == {Link("base.qcow2", "qcow2"), Link(name, "raw")}
