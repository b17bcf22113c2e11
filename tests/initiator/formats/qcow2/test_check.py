"""Checks and repairs, with `qemu-img check` as the judge."""

import json
import random
import struct
import tracemalloc
from contextlib import suppress
from pathlib import Path

import pytest

from bassline.common.errors import BasslineError, StorageError, UnsupportedError
from bassline.common.limits import KIB, MIB
from bassline.initiator.disks.opener import Opener
from bassline.initiator.disks.settings import Settings
from bassline.initiator.formats.qcow2 import refcounts
from bassline.initiator.formats.qcow2.chain import Chain
from bassline.initiator.formats.qcow2.entries import COPIED, OFFSET_MASK, pack_words, words
from bassline.initiator.formats.qcow2.header import DIRTY, decode
from bassline.initiator.formats.qcow2.repair import check_image
from tests.support import qemu
from tests.support.chains import RandomChain
from tests.support.programs import attempt, refused
from tests.support.storage import PowerLossStorage, dump


async def check(path, **options):
    async with Opener(Settings(cache_size=8 * MIB)) as opener:
        return await check_image(opener, path, **options)


def qemu_counts(path):
    report = json.loads(attempt("qemu-img", "check", "--output=json", "-fqcow2", path).stdout)
    return report.get("corruptions", 0), report.get("leaks", 0)


def header_of(path):
    return decode(path.read_bytes(), path.name)


def peek(path, offset, count=1):
    with path.open("rb") as file:
        file.seek(offset)
        return list(words(file.read(8 * count)))


def poke(path, offset, data):
    with path.open("r+b") as file:
        file.seek(offset)
        file.write(data if isinstance(data, bytes) else pack_words([data]))


def change_refcounts(path, change):
    """Hands `change` the counts of the file's clusters in the first block."""
    header = header_of(path)
    (block,) = peek(path, header.refcount_table_offset)
    counts = refcounts.decode(path.read_bytes()[block:][:64], header.refcount_order)
    change(counts, min(len(counts), path.stat().st_size // header.cluster_size))
    poke(path, block, refcounts.encode(counts, header.refcount_order))


def first_l2(path):
    return peek(path, header_of(path).l1_offset)[0] & OFFSET_MASK


def small_image(folder, **options):
    path = qemu.create(folder / "a.qcow2", MIB, **{"cluster_size": 4 * KIB, **options})
    qemu.io(path, "write -P 1 0 16k", "write -P 2 512k 4k")
    return path


def random_image(rng, folder):
    chain = RandomChain(rng, folder, most=MIB, largest_cluster=128 * KIB)
    if "compat" not in chain.options and rng.random() < 0.5:
        qemu.img("bitmap", "--add", "-g", 512, chain.top, "changes")
        qemu.io(chain.top, "write -P 9 0 512")
    return chain


@pytest.mark.parametrize("seed", range(12))
async def test_it_counts_what_qemu_counts_and_repairs_only_leaks(tmp_path, seed):
    chain = random_image(rng := random.Random(seed), tmp_path)
    path, content = chain.top, qemu.content(chain.top)
    assert (await check(path))[:3] == (0, [], 0)

    header = header_of(path)
    with path.open("r+b") as file:
        file.truncate(path.stat().st_size + 2 * header.cluster_size)
    most = (1 << (1 << header.refcount_order)) - 1

    def leak(counts, end):
        for cluster in [end - 1, *rng.sample(range(end), 3)]:
            counts[cluster] = min(counts[cluster] + 1, most)

    change_refcounts(path, leak)
    found = await check(path)
    assert (found.errors, found.leaks) == qemu_counts(path)
    repaired = await check(path, repair=True)
    assert (repaired.errors, repaired.leaks, repaired.repaired_leaks) == (0, 0, found.leaks)
    qemu.check(path)
    qemu.assert_same(qemu.content(path), content)
    for name, frozen in chain.snapshots.items():
        qemu.assert_same(qemu.content(path, name), frozen)

    def forget(counts, end):
        for cluster in [0, *rng.sample(range(end), 3)]:
            counts[cluster] = max(counts[cluster] - 1, 0)

    change_refcounts(path, forget)
    found, before = await check(path), path.read_bytes()
    assert (found.errors, found.leaks) == qemu_counts(path)
    with pytest.raises(StorageError, match="qemu-img check -r all"):
        await check(path, repair=True)
    assert path.read_bytes() == before


DAMAGE = {
    "where no cluster can be": lambda path, l2, entry: poke(path, l2, entry + 512),
    "past the end of the file": lambda path, l2, entry: poke(path, l2, COPIED | 1 << 40),
    "reserved bits": lambda path, l2, entry: poke(path, l2, entry | 1 << 57),
    "a table and something else": lambda path, l2, entry: poke(path, l2, COPIED | l2),
    "a plain one's flags": lambda path, l2, entry: poke(path, l2, entry | 1 << 62),
    "where no cluster starts": lambda path, l2, entry: poke(path, 3 * 4096, COPIED | l2 + 512),
    "refcount block 1": lambda path, l2, entry: poke(path, 4096 + 8, 1 << 40),
}


@pytest.mark.parametrize("message", DAMAGE)
async def test_damaged_tables_are_named_and_never_written_even_if_dirty(tmp_path, message):
    path = small_image(tmp_path)
    DAMAGE[message](path, l2 := first_l2(path), *peek(path, l2))
    assert qemu_counts(path)[0]
    assert message in (await check(path)).problems[0]
    poke(path, 72, DIRTY)
    storage = PowerLossStorage.of(tmp_path)
    with pytest.raises(StorageError, match=message):
        await Chain.open(storage, path, read_only=False)
    assert not storage.power.changes


def crash_qemu(path, *writes):
    commands = [word for command in (*writes, "flush", "sigraise 9") for word in ("-c", command)]
    attempt("qemu-io", "-fqcow2", "-twriteback", *commands, path)
    assert header_of(path).incompatible & DIRTY


@pytest.mark.parametrize(
    ("cluster", "bits", "extended"),
    [(512, 64, False), (512, 1, False), (1024, 2, False), (4096, 4, False),
     (16384, 8, True), (65536, 16, False), (2 * MIB, 32, True)],
)  # fmt: skip
async def test_an_image_that_qemu_left_dirty_is_rebuilt_for_writing(
    tmp_path, cluster, bits, extended
):
    options = {"cluster_size": cluster, "refcount_bits": bits, "extended_l2": extended}
    path = qemu.create(tmp_path / "a.qcow2", 4 * MIB, lazy_refcounts=True, **options)
    qemu.io(path, f"write -c -P 1 0 {cluster}")
    if bits > 1:
        qemu.img("snapshot", "-c", "s", path)
    crash_qemu(path, "write -P 2 100 70k", "write -P 3 3M 100k")
    found, model = await check(path), bytearray(qemu.content(path))
    assert found.dirty
    assert found.errors
    assert (found.errors, found.leaks) == qemu_counts(path)
    async with Opener(Settings()) as opener, await opener.open(path) as disk:
        await disk.write(2 * MIB - 5, data := b"new" * 9000)
    model[2 * MIB - 5 : 2 * MIB - 5 + len(data)] = data
    assert not header_of(path).incompatible & DIRTY
    qemu.check(path)
    qemu.assert_same(qemu.content(path), model)


@pytest.mark.parametrize("written", [*range(27 * KIB, 31 * KIB, 512), 2100 * KIB])
async def test_lost_refcount_blocks_are_replaced_and_their_table_grows(tmp_path, written):
    """With 64 counts in a block, the new blocks fall on each side of a block's edge."""
    path = qemu.create(tmp_path / "a.qcow2", 4 * MIB, cluster_size=512, refcount_bits=64)
    qemu.io(path, f"write -P 5 0 {written + 32 * KIB}")
    content = qemu.content(path)
    poke(path, header_of(path).refcount_table_offset, bytes(512))
    poke(path, 56, struct.pack(">I", 1))
    poke(path, 72, DIRTY)
    assert (await check(path, repair=True))[:5] == (0, [], 0, 0, False)
    qemu.check(path)
    qemu.assert_same(qemu.content(path), content)


def dirty_without_blocks(folder):
    path = small_image(folder, cluster_size=512, refcount_bits=64, lazy_refcounts=True)
    crash_qemu(path, "write -P 3 100k 40k")
    poke(path, header_of(path).refcount_table_offset + 8, 0)
    return path


def snapshot_half_deleted(folder, **options):
    qemu.img("snapshot", "-c", "s", path := small_image(folder, **options))
    qemu.io(path, "write -P 3 4k 4k")
    poke(path, 60, bytes(12))
    return path


def entries_lost(folder):
    poke(path := small_image(folder), first_l2(path), bytes(16))
    return path


@pytest.mark.parametrize(
    "make",
    [
        dirty_without_blocks,
        snapshot_half_deleted,
        lambda folder: snapshot_half_deleted(folder, compat="0.10"),
        entries_lost,
    ],
)
async def test_power_loss_during_a_repair_harms_nothing(tmp_path, make):
    content = qemu.content(path := make(tmp_path))
    assert any(qemu_counts(path))
    storage = PowerLossStorage.of(tmp_path)
    await check_image(storage, path, repair=True)
    for change in range(1, storage.power.changes + 1):
        storage = PowerLossStorage.of(tmp_path, seed=change)
        storage.power.cut_at = change
        with suppress(BasslineError):
            await check_image(storage, path, repair=True)
        crashed = dump(storage.survivors(), tmp_path / "crashed") / path.name
        header = header_of(crashed)
        if header.version > 2 and not header.incompatible & DIRTY:
            qemu.check(crashed, leaks=True)
        await check(crashed, repair=True)
        qemu.check(crashed)
        qemu.assert_same(qemu.content(crashed), content)


async def test_random_damage_gives_a_report_or_one_line(tmp_path):
    path = small_image(tmp_path, cluster_size=512)
    qemu.img("snapshot", "-c", "s", path)
    qemu.img("bitmap", "--add", path, "b")
    qemu.io(path, "write -c -P 4 64k 512", "write -P 5 0 512")
    sound, rng, outcomes = path.read_bytes(), random.Random(1), set()
    starts = [at for at in range(0, len(sound), 512) if sound.count(0, at, at + 512) > 100]
    for _ in range(400):
        data = bytearray(sound)
        for _ in range(2):
            data[min(rng.choice(starts) + rng.randrange(128), len(data) - 1)] ^= 1 << rng.randrange(
                8
            )
        try:
            found = await check_image(PowerLossStorage({"a": data}, cache=0), Path("a"))
            outcomes.add("errors" if found.errors else "leaks" if found.leaks else "clean")
        except BasslineError:
            outcomes.add("refused")
    assert outcomes >= {"errors", "leaks", "clean"}


async def test_tables_that_repeat_or_lie_in_holes_are_not_read_again(tmp_path):
    """Read as they claim, these would come to half a terabyte."""
    path = qemu.create(tmp_path / "a.qcow2", 1 << 40, cluster_size=2 * MIB)
    qemu.io(path, "write 0 512")
    tables = [first_l2(path)] * 250_000 + [(1 << 30) + n * 2 * MIB for n in range(10_000)]
    poke(path, 32 * MIB, pack_words(tables))
    poke(path, 36, struct.pack(">IQ", len(tables), 32 * MIB))
    poke(path, 1 << 40, 1)
    tracemalloc.start()
    try:
        assert (await check(path)).errors > 10_000
        assert tracemalloc.get_traced_memory()[1] < 48 * MIB
    finally:
        tracemalloc.stop()


async def test_snapshots_that_all_claim_one_huge_table_are_refused(tmp_path):
    path = small_image(tmp_path, cluster_size=64 * KIB)
    poke(path, 16 * MIB, struct.pack(">QI28x", 32 * MIB, 4 * MIB) * 1000)
    poke(path, 60, struct.pack(">IQ", 1000, 16 * MIB))
    poke(path, 128 * MIB, 1)
    with pytest.raises(UnsupportedError, match="256 MiB"):
        await check(path)


def test_the_exit_status_tells_clean_from_leaks_from_errors(tmp_path):
    def status(*flags):
        done = attempt("bassline", "image", "check", path, *flags)
        return done.returncode, done.stdout

    path = entries_lost(tmp_path)
    code, output = status("--json")
    assert (code, json.loads(output)["leaked_bytes"]) == (3, 8 * KIB)
    blocks = path.stat().st_blocks
    assert status("--repair") == (0, f"repaired 2 leaked clusters\n{path} is clean\n")
    assert path.stat().st_blocks < blocks
    poke(path, 20, struct.pack(">I", 40))
    code, output = status()
    assert (code, output.splitlines()[0]) == (4, "error: its clusters would have 2^40 bytes")
    assert "keep a copy" in refused("bassline", "image", "check", path, "--repair")
