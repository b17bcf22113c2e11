"""Stamps, swaps and descriptors: the same for local files and for a target's volumes."""

import os
import resource
import tracemalloc
from pathlib import Path

import pytest

from bassline.common.eager import run_all
from bassline.common.errors import BusyError, DeniedError, FencedError, InvalidError, NotFoundError
from bassline.common.limits import KIB
from bassline.common.wire.frames import Frame, Op
from bassline.initiator.disks.opener import Opener
from bassline.initiator.disks.settings import Settings
from bassline.initiator.source import parse_source
from bassline.target.access import Access
from bassline.target.folder import FolderStore
from tests.support import qemu
from tests.support.programs import run
from tests.support.served import served


@pytest.fixture
async def opener():
    async with Opener(Settings()) as opener:
        yield opener


@pytest.fixture
async def target(lab):
    for name in "ab":
        (lab.pool / name).write_text(name)
    async with served(FolderStore(lab.pool)) as target:
        yield target


@pytest.fixture(params=["local", "remote"])
def source(request, lab, target):
    return lab.pool.joinpath if request.param == "local" else target.source


def contents(lab):
    return (lab.pool / "a").read_text() + (lab.pool / "b").read_text()


async def test_a_stamp_changes_with_every_write_even_if_the_time_is_put_back(lab, target, opener):
    path, stamps = lab.pool / "a", set()
    async with await opener.open(target.source("a"), read_only=True):  # its descriptor is shared
        for _ in range(10):
            path.write_text("x")
            os.utime(path, ns=(1, 1))
            async with (
                await opener.open(path, read_only=True) as local,
                await opener.open(target.source("a"), read_only=True) as remote,
            ):
                assert local.stamp == remote.stamp
                stamps.add(local.stamp)
    assert len(stamps - {None}) == 10


async def test_a_swap_exchanges_names_unless_either_is_open(lab, opener, source):
    for name, read_only in [("a", True), ("b", False)]:
        async with await opener.open(source(name), read_only=read_only):
            with pytest.raises(BusyError):
                await opener.swap(source("a"), source("b"))
    (lab.pool / "folder").mkdir()
    (lab.pool / "folder/c").touch()
    os.link(lab.pool / "a", lab.pool / "twin")
    for other in ("a", "twin", "folder/c", "folder"):
        with pytest.raises(InvalidError):
            await opener.swap(source("a"), source(other))
    with pytest.raises(NotFoundError):
        await opener.swap(source("a"), source("missing"))
    assert contents(lab) == "ab"
    await opener.swap(source("a"), source("b"))
    assert contents(lab) == "ba"


async def test_a_swap_needs_the_right_to_write_both(lab):
    secret = lab.secret()
    rules = f'[initiators.web]\nsecret-file = "{secret}"\nread-write = "a"\nread-only = "b"\n'
    (file := lab.dir / "access.toml").write_text(rules)
    async with (
        served(FolderStore(lab.pool), Access.load(None, file, certified=False)) as target,
        Opener(Settings(name="web", secret_file=secret)) as opener,
    ):
        for names in ("ab", "ba"):
            with pytest.raises(DeniedError):
                await opener.swap(*map(target.source, names))


@pytest.mark.parametrize("write", [False, True])
async def test_nobody_resumes_on_the_other_file_after_a_swap(target, opener, write):
    connection = await opener.session(target.address).connect()
    opening = {"name": "a", "write": write, "lease": "ab" * 16}
    opened = await connection.ask(Op.OPEN, **opening)
    await connection.call(Frame(Op.CLOSE, opened.need("handle", int)))
    await opener.swap(target.source("a"), target.source("b"))
    with pytest.raises(FencedError):
        await connection.ask(Op.OPEN, **opening, resume={"epoch": opened.need("epoch", str)})


def descriptors_into(folder, pid):
    return sum(link.resolve().parent == folder for link in Path(f"/proc/{pid}/fd").iterdir())


@pytest.mark.parametrize("options", [[], ["--direct"]])
async def test_a_thousand_volumes_with_two_readers_fit_in_1024_descriptors(lab, options):
    for number in range(1030):
        (lab.pool / f"{number}").write_text(f"{number:4}")
    daemon, volumes = lab.target(*options), []
    resource.prlimit(daemon.pid, resource.RLIMIT_NOFILE, (1024, 1024))

    async def open_and_read(opener, number):
        volume = await opener.open_uncached(parse_source(daemon.uri(f"{number}")), read_only=True)
        volumes.append(volume)
        assert int(await volume.read(0, 4)) == number

    async with Opener(Settings()) as first, Opener(Settings()) as second:
        for opener in (first, second):
            await run_all((open_and_read(opener, number) for number in range(1000)), 64)
        assert descriptors_into(lab.pool, daemon.pid) == 1000
        with pytest.raises(BusyError, match=r"limit of 1024 open files.*ulimit -n"):
            await run_all((open_and_read(second, number) for number in range(1000, 1030)), 64)
        await run_all((volume.close() for volume in volumes[:1000]), 64)
        assert int(await volumes[1000].read(0, 4)) < 1000
        with pytest.raises(BusyError, match="locked"):
            await first.open(lab.pool / "0")
        await run_all((volume.close() for volume in volumes), 64)
        assert descriptors_into(lab.pool, daemon.pid) == 0


@pytest.mark.parametrize("name", ["disk.img", "disk.qcow2"])
async def test_an_idle_disk_takes_little_memory(lab, name):
    qemu.create(lab.pool / "base.qcow2", "40G")
    qemu.create(lab.pool / name, "40G", "base.qcow2" if name.endswith(".qcow2") else None)
    for number in range(21):
        run("cp", "--sparse=always", lab.pool / name, lab.pool / f"{number}{name}")
    first, *rest = (
        parse_source(uri) for uri in map(lab.target().uri, (f"{n}{name}" for n in range(21)))
    )
    async with Opener(Settings()) as opener, await opener.open(first):
        tracemalloc.start()
        disks = [await opener.open(source) for source in rest]
        taken = tracemalloc.get_traced_memory()[0]
        tracemalloc.stop()
        await run_all((disk.close() for disk in disks), len(disks))
    assert taken / len(disks) < 64 * KIB
