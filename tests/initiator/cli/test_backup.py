"""`backup` and `image revert` on real daemons."""

import itertools
import json
from pathlib import Path

import pytest

from bassline.common.limits import KIB, MIB
from bassline.initiator.disks.backup.disk import StoppedDisk
from bassline.initiator.disks.backup.job import back_up
from bassline.initiator.disks.reverting import revert
from bassline.initiator.source import parse_source
from tests.support import qemu
from tests.support.backups import with_opener
from tests.support.crashing import Crasher
from tests.support.hosts import Host
from tests.support.libnbd import Client
from tests.support.programs import attempt, refused, run
from tests.support.reshaping import backing_names


def backup(*arguments):
    return json.loads(run("bassline", "backup", *arguments, "--json"))


@pytest.mark.parametrize("daemon", ["export", "serve", "migratable"])
def test_a_running_disk_goes_to_another_pool_with_its_unflushed_writes(lab, daemon):
    top, model = qemu.create(lab.pool / "vm.qcow2", MIB), bytearray(MIB)
    (vault := lab.dir / "vault").mkdir()
    source, folder = lab.target().uri(top.name), lab.target(pool=vault).uri("nightly/")
    if daemon == "serve":
        uri = (host := Host(lab).start()).add("web", source)["uri"]
        how = "--control", host.control, "--disk", "web"
    else:
        export = lab.export(source, *["--migratable"] * (daemon == "migratable"))
        uri, how = export.uri, ("--control", export.control)
    with Client(uri) as client:
        for turn in range(3):
            model[turn * 100 * KIB : turn * 100 * KIB + 9] = b"unflushed"
            client.write(turn * 100 * KIB, b"unflushed")
            made = backup(*how, folder, "--keep", 2)
            assert (made["full"], len(made["removed"])) == (turn == 0, turn == 2)
            qemu.assert_same(qemu.content(vault / "nightly" / Path(made["image"]).name), model)
        qemu.assert_same(client.read(0, MIB), model)
    assert len(backing_names(top)) == 2
    assert [each["state"] for each in backup("--list", folder)] == ["ok", "ok"]
    run("bassline", "copy", made["image"], restored := lab.dir / "restored.img")
    qemu.assert_same(restored.read_bytes(), model)
    if daemon == "migratable":
        standby = lab.export(source, "--migratable")
        assert "export there" in refused("bassline", "backup", "--control", standby.control, folder)
        assert "checkpoint" in run("bassline", "image", "info", "--control", standby.control)
        assert standby.status()["state"] == "standby"
    else:
        assert "--control" in refused("bassline", "backup", source, folder)


def test_a_raw_disk_is_copied_whole_and_only_when_stopped(lab):
    model, safe = lab.volume("vm.img", MIB), lab.dir / "safe"
    export = lab.export(source := lab.target().uri("vm.img"))
    assert "not qcow2" in refused("bassline", "backup", "--control", export.control, safe)
    assert not safe.exists()
    assert not export.stop()
    qemu.assert_same(qemu.content(backup(source, safe)["image"]), model)


@pytest.fixture(params=["local", "remote"])
def killed(request, lab):
    """The source of a chain whose export has left a write in its ring."""
    top = qemu.chain(lab.pool, MIB, ["write -P 1 0 64k"], ["write -P 2 0 64k"], [])
    source = top if request.param == "local" else lab.target().uri(top.name)
    export = lab.export(source)
    assert "not running" in refused("bassline", "image", "revert", source, "0.qcow2", "--yes")
    with Client(export.uri) as client:
        client.write(0, b"ring")
        export.kill()
    return source


def test_a_backup_does_not_cost_a_killed_export_its_writes(lab, killed):
    elsewhere = {} if isinstance(killed, Path) else {"BASSLINE_RING_DIR": lab.dir / "other-host"}
    assert "did not close" in run("bassline", "backup", killed, lab.dir / "safe", env=elsewhere)
    with Client(lab.export(killed).uri) as client:
        assert client.read(0, 5) == b"ring\2"


def test_a_ring_in_another_folder_is_spared_too(lab):
    top, rings = qemu.create(lab.pool / "vm.qcow2", MIB), ("--ring-dir", lab.dir / "other-rings")
    with Client((export := lab.export(top, *rings)).uri) as client:
        client.write(0, b"ring")
        export.kill()
    assert "did not close" in backup(top, lab.dir / "safe", *rings)["reason"]
    with Client(lab.export(top, *rings).uri) as client:
        assert client.read(0, 4) == b"ring"


def test_an_export_that_is_killed_during_the_copying_keeps_its_writes(lab):
    source, safe = lab.target().uri(qemu.create(lab.pool / "vm.qcow2", MIB).name), lab.dir / "safe"
    backup(source, safe)
    exports = []

    def meanwhile(done, total):
        if not exports and any(safe.glob("*.partial")):
            exports.append(export := lab.export(source))
            with Client(export.uri) as client:
                client.write(0, b"ring")
                export.kill()

    def job(opener):
        disk = StoppedDisk(opener, parse_source(source), None)
        return back_up(opener, disk, safe, progress=meanwhile)

    with_opener(job)
    with Client(lab.export(source).uri) as client:
        assert client.read(0, 4) == b"ring"


def test_a_killed_export_s_ring_never_reaches_a_reverted_disk(lab, killed):
    said = run("bassline", "image", "revert", killed, "0.qcow2", input="y\n")
    assert "no longer needs" in said
    with Client((export := lab.export(killed)).uri) as client:
        assert client.read(0, 5) == b"\1" * 5
    assert "set aside" in export.log
    assert qemu.content(lab.pool / "1.qcow2")[0] == 2


def test_a_revert_asks_first_and_spares_what_others_rest_on(tmp_path):
    top = qemu.chain(tmp_path, MIB, [], ["write -P 1 0 64k"], ["write -P 2 0 64k"])
    before, command = (
        {p: p.read_bytes() for p in tmp_path.iterdir()},
        ("bassline", "image", "revert"),
    )
    for answer in "", "n\n":
        assert "add --yes" in attempt(*command, top, "0.qcow2", input=answer).stderr
    assert "rests on it" in refused(*command, tmp_path / "1.qcow2", "0.qcow2", "--yes")
    assert "has no layer" in refused(*command, top, "other.qcow2", "--yes")
    assert "the image itself" in refused(*command, top, top.name, "--yes")
    top.chmod(0o444)
    assert "write-protected" in refused(*command, top, "0.qcow2", "--yes")
    assert before == {path: path.read_bytes() for path in tmp_path.iterdir()}


def test_a_killed_revert_leaves_the_old_disk_or_the_new(tmp_path):
    (folder := tmp_path / "disks").mkdir()
    top, crasher = qemu.chain(folder, MIB, ["write -P 1 0 64k"], []), Crasher(tmp_path)

    def go_back():
        with_opener(lambda opener: revert(opener, top, "0.qcow2"))

    for nth in itertools.count(1, 7):
        qemu.io(top, "write -P 2 0 64k")
        killed = crasher.kills(go_back, nth)
        assert qemu.content(top)[: 64 * KIB] in (b"\1" * 64 * KIB, b"\2" * 64 * KIB)
        go_back()
        assert sorted(path.name for path in folder.iterdir()) == ["0.qcow2", "1.qcow2"]
        if not killed:
            break
    qemu.check(top)
    assert qemu.content(top)[0] == 1
