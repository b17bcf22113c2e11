"""Real daemons, with a volume restored, replaced or changed behind its writer's back."""

import os
import re
import signal

import pytest

from tests.support.libnbd import Client, succeeds
from tests.support.programs import refused, run

MIB = 1 << 20


def restore(path, backup):
    run("cp", "--preserve=timestamps", backup, path)


def overwrite(path, backup):
    run("cp", backup, path)


def move_in(path, backup):
    backup.rename(path)


def move_aside(path, backup):
    path.rename(path.with_name("aside"))
    backup.rename(path)


def make_anew(path, backup):
    """ext4 gives the new file the old one's inode number."""
    times = path.stat()
    path.unlink()
    run("cp", backup, path)
    os.utime(path, ns=(times.st_atime_ns, times.st_mtime_ns))


def cut(path, _):
    times = path.stat()
    os.truncate(path, MIB // 2)
    os.utime(path, ns=(times.st_atime_ns, times.st_mtime_ns))


def remove(path, _):
    path.unlink()


@pytest.fixture
def backup(lab):
    lab.volume("v", MIB)
    run("cp", "--preserve=timestamps", lab.pool / "v", path := lab.dir / "backup")
    return path


def require_fenced(export, client, why, data=b"late"):
    assert not (succeeds(client.write, 0, data) and succeeds(client.flush))
    assert not succeeds(client.read, 0, 4)
    assert export.status()["state"] == "fenced"
    assert re.search(why, export.log), export.log


@pytest.mark.parametrize("end", [signal.SIGTERM, signal.SIGKILL], ids=["stopped", "killed"])
@pytest.mark.parametrize(
    ("meddle", "why"),
    [
        (restore, "restored from an older copy"),
        (overwrite, "another program has changed v"),
        (move_in, "taken the place of v"),
        (make_anew, "taken the place of v"),
        (cut, "from 1048576 to 524288 bytes"),
    ],
)
def test_a_writer_does_not_resume_on_other_bytes(lab, backup, meddle, why, end):
    target = lab.target()
    export = lab.export(target.uri("v"), "--cache", "none")
    with Client(export.uri) as client:
        client.write(0, b"flushed")
        client.flush()
        client.write(4096, b"unflushed")
        target.signal(end)
        target.wait()
        meddle(lab.pool / "v", backup)
        stranger = (lab.pool / "v").read_bytes()
        lab.target(port=target.port)
        require_fenced(export, client, why)
    assert (lab.pool / "v").read_bytes() == stranger


@pytest.mark.parametrize("where", ["target", "local"])
@pytest.mark.parametrize(
    ("meddle", "why"),
    [
        (restore, "another program has changed"),
        (move_in, "removed or replaced|taken the place of"),
        (move_aside, "taken the place of"),
        (cut, "from 1048576 to 524288 bytes"),
        (remove, "removed or replaced"),
    ],
)
def test_no_flush_succeeds_once_an_open_volume_is_meddled_with(lab, backup, meddle, why, where):
    export = lab.export(lab.target().uri("v") if where == "target" else lab.pool / "v")
    with Client(export.uri) as client:
        client.write(0, b"flushed")
        client.flush()
        meddle(path := lab.pool / "v", backup)
        stranger = path.exists() and path.read_bytes()
        require_fenced(export, client, why)
    assert stranger == (path.exists() and path.read_bytes())


@pytest.mark.parametrize("cache", ["writeback", "writethrough"])
def test_a_write_that_equals_the_cache_is_not_flushed_onto_a_restored_file(lab, backup, cache):
    export = lab.export(lab.target().uri("v"), "--cache", cache)
    with Client(export.uri) as client:
        client.write(0, b"flushed")
        client.flush()
        restore(lab.pool / "v", backup)
        require_fenced(export, client, "another program has changed v", b"flushed")


def test_new_rights_and_another_name_fence_nobody(lab):
    lab.volume("v", MIB)
    target, path = lab.target(), lab.pool / "v"
    with Client(lab.export(target.uri("v")).uri) as client:
        for _ in range(2):
            client.read(0, 1)  # so it has resumed
            path.chmod(0o640)
            path.rename(elsewhere := lab.pool / "elsewhere")
            client.write(0, data := os.urandom(8))
            client.flush()
            target.kill()
            elsewhere.rename(path)
            target = lab.target(port=target.port)
    assert path.read_bytes().startswith(data)


def test_a_reader_does_not_resume_on_a_restored_file(lab, backup):
    (lab.pool / "v").write_bytes(bytes(MIB))
    target = lab.target()
    export = lab.export(target.uri("v"), "--read-only")
    target.kill()
    restore(lab.pool / "v", backup)
    lab.target(port=target.port)
    export.wait_for_log("fenced: v has been restored")


@pytest.mark.parametrize(
    ("what", "why"),
    [("its twin", "leads to another disk"), ("dd", "another program has changed db")],
)
@pytest.mark.parametrize("end", [signal.SIGTERM, signal.SIGKILL], ids=["stopped", "killed"])
def test_a_writer_does_not_resume_on_another_disk_or_one_that_was_written(lab, what, why, end):
    disk, link = lab.loop_device(bytes(MIB)), lab.dir / "sdb"
    link.symlink_to(disk)
    target = lab.target("--device", f"db={link}")
    export = lab.export(target.uri("db"))
    with Client(export.uri) as client:
        client.write(0, b"flushed")
        client.flush()
        target.signal(end)
        target.wait()
        if what == "dd":
            run("dd", "if=/dev/urandom", f"of={disk}", "count=1")
        else:
            link.unlink()
            link.symlink_to(lab.loop_device(disk.read_bytes()))
        stranger = link.read_bytes()
        lab.target("--device", f"db={link}", port=target.port)
        require_fenced(export, client, why)
    assert link.read_bytes() == stranger


@pytest.mark.parametrize("end", [signal.SIGTERM, signal.SIGKILL], ids=["stopped", "killed"])
def test_a_writer_resumes_on_its_own_disk_although_that_has_grown(lab, end):
    disk = lab.loop_device(bytes(MIB))
    target = lab.target("--device", f"db={disk}")
    with Client(lab.export(target.uri("db"), "--cache", "none").uri) as client:
        client.write(0, b"unflushed")
        target.signal(end)
        target.wait()
        os.truncate(run("losetup", "-nO", "BACK-FILE", disk).strip(), 2 * MIB)
        run("losetup", "--set-capacity", disk)
        lab.target("--device", f"db={disk}", port=target.port)
        client.flush()
    assert disk.read_bytes().startswith(b"unflushed")


@pytest.mark.parametrize("end", [signal.SIGTERM, signal.SIGKILL], ids=["stopped", "killed"])
def test_a_restart_keeps_a_volume_for_its_writer_and_only_for_one_that_had_not_left(lab, end):
    for name in "v", "free":
        lab.volume(name, MIB)
    target = lab.target()
    assert lab.export(target.uri("free")).stop() == 0
    writer = lab.export(uri := target.uri("v"))
    writer.signal(signal.SIGSTOP)
    target.signal(end)
    target.wait()
    lab.target(port=target.port)
    newcomer = refused("bassline", "export", uri, "--socket", lab.socket_path())
    assert re.search(r"try again in \d+ s, or use --force$", newcomer)
    assert re.search(r"try again in \d+ s$", refused("bassline", "volume", "remove", uri))
    writer.signal(signal.SIGCONT)
    with Client(writer.uri) as client:
        client.write(0, b"still mine")
        client.flush()
    lab.export(target.uri("free"))
