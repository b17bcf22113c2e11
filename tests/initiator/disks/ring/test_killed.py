"""Real exports that are killed, and started again with the same command."""

import os
import random
import signal
import stat

import pytest

from bassline.common.limits import MIB
from tests.support.lab import uri_of
from tests.support.libnbd import Client
from tests.support.programs import attempt, require_root, run

SIZE = 4 * MIB


def make(lab, where, name):
    """Gives a source, and what it holds."""
    model, locate = lab.volume("base", SIZE), lab.pool.joinpath
    if where == "remote":
        locate = (target := lab.target()).uri
        lab.pool_target = target
    if name.endswith(".qcow2"):
        run("qemu-img", "create", "-fqcow2", "-Fraw", "-bbase", lab.pool / name)
    elif name.endswith(".bcow"):
        run("bassline", "overlay", "create", locate(name), "--lower", locate("base"))
    return locate(name), model


def scribble(lab, export, model, seed, count=150, zeros=0.1):
    """The client stays, since one that leaves gets a flush. Zeros go past the cache."""
    client, rng = lab.enter_context(Client(export.uri)), random.Random(seed)
    for _ in range(count):
        offset, length = rng.randrange(SIZE - 9000), rng.randint(1, 9000)
        if rng.random() < zeros:
            client.zero(offset, length)
            model[offset : offset + length] = bytes(length)
        else:
            client.write(offset, data := rng.randbytes(length))
            model[offset : offset + length] = data


def content(export):
    with Client(export.uri) as client:
        return client.read(0, SIZE)


@pytest.mark.parametrize("name", ["base", "top.qcow2", "top.bcow"])
@pytest.mark.parametrize("where", ["remote", "local"])
def test_every_acknowledged_write_outlives_a_kill(lab, ring_dir, where, name):
    source, model = make(lab, where, name)
    for seed in range(2):
        scribble(lab, export := lab.export(source), model, seed)
        assert export.status()["ring_bytes"]
        export.kill()
    (ring,) = ring_dir.iterdir()
    assert stat.S_IMODE(ring.stat().st_mode) == 0o600
    export = lab.export(source)
    assert content(export) == model
    assert "has the 150 changes that a killed export had left" in export.log
    assert export.stop() == 0
    assert not list(ring_dir.iterdir())
    assert content(lab.export(source, "--read-only")) == model


def test_they_outlive_the_target_being_killed_too_and_starts_without_it(lab):
    source, model = make(lab, "remote", "top.qcow2")
    scribble(lab, export := lab.export(source), model, 1)
    lab.pool_target.kill()
    export.kill()
    assert attempt("bassline", "export", source, "--socket", lab.socket_path()).returncode == 1
    lab.target(port=lab.pool_target.port)
    assert content(lab.export(source)) == model


@pytest.mark.parametrize("where", ["remote", "local"])
def test_they_outlive_a_kill_after_a_snapshot(lab, where):
    source, model = make(lab, where, "top.qcow2")
    scribble(lab, export := lab.export(source), model, 1)
    run("bassline", "image", "snapshot", "--control", export.control, "old.qcow2")
    scribble(lab, export, model, 2)
    export.kill()
    assert content(lab.export(source)) == model


def test_they_outlive_a_kill_of_the_export_and_of_one_of_its_targets_on_ceph(lab, ceph):
    place = ceph.namespace()
    targets = [ceph.target(lab, place) for _ in range(2)]
    run("bassline", "volume", "create", source := uri_of(targets, "disk"), SIZE)
    scribble(lab, export := lab.export(source), model := bytearray(SIZE), 1)
    targets[0].kill()
    export.kill()
    assert lab.export(source).stop() == 0
    assert ceph.export(f"{place}/disk") == model


def test_a_kill_during_the_replay_is_harmless(lab):
    """With no cache the replay takes a round trip for each change, and shows in the file."""
    source, model = make(lab, "remote", "base")
    original = bytes(model)
    scribble(lab, export := lab.export(source), model, 1, count=2000, zeros=0)
    export.kill()
    assert (lab.pool / "base").read_bytes() == original
    replaying = lab.spawn(
        "bassline", "export", source, "--socket", lab.socket_path(), "--cache", "none"
    )
    with (lab.pool / "base").open("rb") as file:
        while os.pread(file.fileno(), SIZE, 0) == original:
            assert replaying.process.poll() is None
    replaying.kill()
    assert content(lab.export(source)) == model


@pytest.mark.parametrize("where", ["remote", "local"])
@pytest.mark.parametrize("writer", ["export", "dd", "mv"])
def test_a_ring_is_set_aside_if_anyone_else_has_written(lab, ring_dir, where, writer):
    source, model = make(lab, where, "base")
    scribble(lab, export := lab.export(source), model, 1)
    export.kill()
    theirs = random.Random(2).randbytes(SIZE)
    if writer == "export":
        with Client((other := lab.export(source, "--no-ring")).uri) as client:
            client.write(0, theirs)
        other.stop()
    else:
        reader = lab.export(source, "--read-only")
        assert "export it for writing first" in reader.log
        reader.stop()
        (lab.dir / "theirs").write_bytes(theirs)
        if writer == "dd":
            run(
                "dd", f"if={lab.dir / 'theirs'}", f"of={lab.pool / 'base'}", "conv=notrunc", "bs=1M"
            )
        else:
            (lab.dir / "theirs").rename(lab.pool / "base")
    export = lab.export(source)
    assert content(export) == theirs
    (aside,) = ring_dir.glob("*.aside")
    assert f"set aside in {aside}" in export.log


@pytest.mark.parametrize("where", ["remote", "local"])
def test_a_ring_is_not_replayed_onto_a_backup_from_its_own_run(lab, where):
    source, model = make(lab, where, "base")
    client = lab.enter_context(Client((export := lab.export(source)).uri))
    client.write(0, b"first")
    client.flush()
    run("cp", "-p", lab.pool / "base", lab.dir / "backup")
    client.write(100, b"second")
    client.flush()
    client.write(200, b"third")
    export.kill()
    if where == "remote":
        lab.pool_target.wait_for_log("connection was closed|reset")
    run("cp", "-p", lab.dir / "backup", lab.pool / "base")
    export = lab.export(source)
    assert content(export) == b"first" + model[5:]
    assert "restored from an older copy" in export.log


@pytest.mark.parametrize("noticed", [False, True])
def test_nor_onto_what_was_overwritten_while_the_target_was_dead(lab, ring_dir, noticed):
    source, _ = make(lab, "remote", "base")
    client = lab.enter_context(Client((export := lab.export(source)).uri))
    client.write(0, b"first")
    client.flush()
    client.write(100, b"second")
    lab.pool_target.kill()
    if not noticed:
        export.kill()
    theirs = lab.volume("base", SIZE, seed=5)
    lab.target(port=lab.pool_target.port)
    if noticed:
        export.wait_for_log("is fenced")
        export.kill()
    assert content(lab.export(source, "--force")) == theirs
    assert list(ring_dir.glob("*.aside"))


def test_an_empty_ring_does_not_keep_force_from_unseating_a_reader(lab):
    source, model = make(lab, "remote", "base")
    lab.export(source).kill()
    lab.export(source, "--read-only")
    assert content(lab.export(source, "--force")) == model


def test_taking_over_from_a_hung_export_names_the_writes_that_it_has(lab, ring_dir):
    source, model = make(lab, "remote", "base")
    scribble(lab, hung := lab.export(source), model, 1)
    hung.signal(signal.SIGSTOP)
    (ring,) = ring_dir.iterdir()
    assert f"still has in {ring}" in lab.export(source, "--force").log
    hung.kill()


def test_a_damaged_ring_is_set_aside_before_any_of_it_is_replayed(lab, ring_dir):
    source, model = make(lab, "remote", "base")
    scribble(lab, export := lab.export(source), bytearray(model), 1, zeros=0)
    export.kill()
    with next(ring_dir.iterdir()).open("r+b") as ring:
        os.pwrite(ring.fileno(), b"damage", 200_000)
    export = lab.export(source)
    assert content(export) == model
    assert "is damaged" in export.log


def test_a_ring_from_before_a_reboot_is_dropped(lab, ring_dir):
    source, model = make(lab, "local", "base")
    scribble(lab, export := lab.export(source), bytearray(model), 1, zeros=0)
    export.kill()
    with (path := next(ring_dir.iterdir())).open("r+b") as ring:
        os.pwrite(ring.fileno(), b"another boot", 12)
    assert content(lab.export(source)) == model
    assert not path.exists()


def test_a_refused_second_export_leaves_the_ring_of_the_first(lab, ring_dir):
    source, model = make(lab, "remote", "base")
    scribble(lab, export := lab.export(source), model, 1)
    assert attempt("bassline", "export", source, "--socket", lab.socket_path()).returncode == 1
    assert len(list(ring_dir.iterdir())) == 1
    export.kill()
    assert content(lab.export(source)) == model


def test_too_little_room_is_said_at_the_start_and_loses_nothing(lab):
    source, model = make(lab, "remote", "top.qcow2")
    folder = lab.small_disk(MIB) / "rings"
    export = lab.export(source, "--ring-dir", folder)
    assert "has room for 1 MiB of the ring's" in export.log
    (folder.parent / "other").write_bytes(bytes(MIB * 3 // 4))
    scribble(lab, export, model, 1, count=400)
    export.kill()
    assert content(lab.export(source, "--ring-dir", folder)) == model


def test_a_link_that_another_user_has_planted_is_not_followed(lab, ring_dir):
    require_root()
    source, _ = make(lab, "local", "base")
    (ours := lab.dir / "ours").mkdir(0o700)
    ring_dir.symlink_to(ours)
    os.lchown(ring_dir, 65534, 65534)
    assert "needs a private folder" in lab.export(source).log
    assert not list(ours.iterdir())


def test_a_read_only_export_needs_no_room(lab):
    source, _ = make(lab, "local", "base")
    export = lab.export(source, "--read-only", "--ring-dir", lab.small_disk(MIB) / "rings")
    assert "has room for" not in export.log


def test_a_folder_that_others_can_write_to_is_not_used(lab, ring_dir):
    source, _ = make(lab, "local", "base")
    ring_dir.mkdir()
    ring_dir.chmod(0o777)
    argv = "bassline", "export", source, "--socket", lab.socket_path(), "--ring-dir", ring_dir
    assert (refused := attempt(*argv)).returncode == 1
    assert "needs a private folder" in refused.stderr
    assert "a killed export will lose" in lab.export(source).log
    assert not list(ring_dir.iterdir())


@pytest.mark.parametrize("where", ["remote", "local"])
def test_a_rename_does_not_part_a_volume_from_them(lab, where):
    source, model = make(lab, where, "base")
    scribble(lab, export := lab.export(source), model, 1)
    export.kill()
    assert "starting it again" in attempt("bassline", "volume", "rename", source, "new").stderr
    assert lab.export(source).stop() == 0
    run("bassline", "volume", "rename", source, "new")
    assert (lab.pool / "new").read_bytes() == model
