import asyncio
import errno
import itertools
import json
import os
import pty
import random
import signal
import subprocess
from contextlib import suppress

import pytest

from bassline.common.errors import StorageError
from bassline.initiator.disks.copying import copy_disk
from bassline.initiator.disks.opener import Opener
from bassline.initiator.disks.settings import Settings
from bassline.target.folder import FolderStore
from tests.support.faulty_disk import FaultyDisk
from tests.support.programs import environment, refused, run
from tests.support.served import served

MIB = 1 << 20


def sparse_image(path):
    """Data, a hole, written zeros, and a ragged end."""
    noise = random.Random(1).randbytes
    with path.open("wb") as file:
        for offset, data in ((0, noise(MIB)), (20 * MIB, bytes(MIB)), (40 * MIB + 3, noise(777))):
            file.seek(offset)
            file.write(data)
    return path.read_bytes()


def test_a_copy_in_each_direction_is_exact_and_sparse(lab):
    content, target = sparse_image(lab.dir / "0"), lab.target()
    hops = [lab.dir / "0", lab.dir / "1", target.uri("2"), target.uri("3"), lab.dir / "4"]
    for source, destination in itertools.pairwise(hops):
        report = json.loads(run("bassline", "copy", source, destination, "--json"))
        assert report["size"] == len(content)
    for file in (lab.dir / "1", lab.pool / "2", lab.pool / "3", lab.dir / "4"):
        assert file.read_bytes() == content
        assert file.stat().st_blocks * 512 < 3 * MIB


async def test_a_copy_within_a_target_puts_no_data_on_the_wire(lab):
    model = lab.volume("a", 8 * MIB)
    async with served(FolderStore(lab.pool)) as target, Opener(Settings(cache="none")) as opener:
        await copy_disk(opener, target.source("a"), target.source("b"))
        assert sum(opener.session(target.address).wire_bytes) < 4096
    assert (lab.pool / "b").read_bytes() == model


def test_only_overwrite_replaces_and_it_leaves_nothing_of_the_old(lab):
    content, old = sparse_image(source := lab.dir / "new"), lab.volume("old", 3 * MIB)
    assert "--overwrite" in refused("bassline", "copy", source, lab.pool / "old")
    assert (lab.pool / "old").read_bytes() == old
    run("bassline", "copy", source, lab.pool / "old", "--overwrite")
    assert (lab.pool / "old").read_bytes() == content


def test_a_copy_onto_another_name_of_its_source_is_refused(lab):
    model, target = lab.volume("a", 4096), lab.target()
    assert "locked" in refused("bassline", "copy", lab.pool / "a", target.uri("a"), "--overwrite")
    assert (lab.pool / "a").read_bytes() == model


def test_block_devices_are_copied_to_and_from(lab):
    device, model = lab.loop_device(b"\xff" * MIB), lab.volume("small", 1000)
    lab.volume("large", MIB + 1)
    assert "has only" in refused("bassline", "copy", lab.pool / "large", device, "--overwrite")
    run("bassline", "copy", lab.pool / "small", device, "--overwrite")
    run("bassline", "copy", device, lab.dir / "back")
    assert (lab.dir / "back").read_bytes() == model.ljust(MIB, b"\xff")


@pytest.mark.parametrize("call", ["pwrite", "fdatasync"])
def test_a_copy_that_fails_leaves_nothing(lab, call):
    lab.volume("a", MIB)
    disk, target = FaultyDisk(lab.dir), lab.target()
    disk.fail("b", call, errno.EIO)
    line = refused("bassline", "copy", target.uri("a"), lab.dir / "b", env=disk.env)
    assert "Input/output error" in line
    assert not (lab.dir / "b").exists()


def test_a_full_target_is_left_empty_and_a_spoilt_destination_is_named(lab):
    lab.volume("a", 4 * MIB)
    target = lab.target(pool=(pool := lab.small_disk(MIB)))
    assert "No space left" in refused("bassline", "copy", lab.pool / "a", target.uri("b"))
    assert not (pool / "b").exists()
    assert "No space left" in refused("bassline", "copy", lab.pool / "a", target.uri("b.qcow2"))
    assert not (pool / "b.qcow2").exists()
    (pool / "b").write_bytes(b"old")
    line = refused("bassline", "copy", lab.pool / "a", target.uri("b"), "--overwrite")
    assert "only part of the copy" in line


@pytest.mark.parametrize(
    ("number", "name"), [(signal.SIGINT, "b"), (signal.SIGTERM, "b"), (signal.SIGINT, "b.qcow2")]
)
def test_a_copy_that_is_interrupted_leaves_nothing(lab, number, name):
    sparse_image(lab.dir / "a")
    disk = FaultyDisk(lab.dir)
    target = lab.target(env=disk.env)
    with disk.holding(name, "pwrite") as until_held:
        copy = lab.spawn("bassline", "copy", lab.dir / "a", target.uri(name))
        until_held()
        copy.signal(number)
    assert copy.wait() == 130
    assert copy.log == "bassline: interrupted\n"
    assert not (lab.pool / name).exists()


def test_half_a_copy_that_cannot_be_removed_is_named(lab):
    lab.volume("a", MIB)
    disk = FaultyDisk(lab.dir)
    target = lab.target(env=disk.env)
    with disk.holding("b", "pwrite") as until_held:
        copy = lab.spawn("bassline", "copy", lab.pool / "a", target.uri("b"), "--timeout", "0.1")
        until_held()
        target.kill()
    assert copy.wait() == 1
    assert f"{target.uri('b')} holds only part of the copy" in copy.log


async def test_a_second_interrupt_stops_the_clearing_and_names_what_is_left(lab):
    lab.volume("a", MIB)
    store, asked, outcome = FolderStore(lab.pool), asyncio.Event(), asyncio.Future()
    store.remove = lambda name: asked.set() or outcome
    async with served(store) as target, Opener(Settings(cache="none")) as opener:
        sources = lab.pool / "a", target.source("b")
        copy = asyncio.create_task(copy_disk(opener, *sources, progress=lambda *_: copy.cancel()))
        await asked.wait()
        copy.cancel()
        with pytest.raises(StorageError, match=r"interrupted; .*/b holds only part"):
            await copy
        outcome.set_result(None)


def test_progress_is_drawn_on_a_terminal(lab):
    lab.volume("a", MIB)
    ours, theirs = pty.openpty()
    argv = "bassline", "copy", lab.pool / "a", lab.dir / "[red]b"
    copy = subprocess.Popen(argv, stdout=theirs, stderr=theirs, env=environment(TERM="xterm"))
    os.close(theirs)
    screen = b""
    with suppress(OSError), open(ours, "rb", buffering=0) as terminal:
        while more := terminal.read(4096):
            screen += more
    assert copy.wait() == 0
    assert b"copying to [red]b" in screen
    assert b"1.0/1.0 MiB" in screen
