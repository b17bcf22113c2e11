"""QEMU and Bassline each stay off an image that the other is using."""

import pytest

from tests.support.lab import eventually
from tests.support.programs import attempt, refused


@pytest.fixture(params=["pool file", "local image"])
def source(request, lab):
    lab.volume("v", 1 << 16)
    return lab.target().uri("v") if request.param == "pool file" else lab.pool / "v"


def qemu_opens(lab, *options):
    done = attempt("qemu-io", "-f", "raw", *options, lab.pool / "v", "-c", "length")
    assert done.returncode == 0 or "lock" in done.stderr, done.stderr
    return done.returncode == 0


def qemu_holds(lab, *options):
    started = lab.socket_path().with_suffix(".pid")  # written once the image is open
    argv = "-f", "raw", "--socket", lab.socket_path(), "--pid-file", started, *options
    daemon = lab.spawn("qemu-nbd", *argv, lab.pool / "v")
    eventually(started.exists)
    return daemon


def test_qemu_honours_our_locks(lab, source):
    writer = lab.export(source)
    assert not qemu_opens(lab)
    # qemu-io reads a raw image beside any writer, QEMU included; qemu-nbd does not.
    reader = "qemu-nbd", "-f", "raw", "--read-only", "--socket", lab.socket_path(), lab.pool / "v"
    assert "lock" in attempt(*reader, timeout=30).stderr
    assert writer.stop() == 0
    assert qemu_opens(lab)
    lab.export(source, "--read-only")
    assert (qemu_opens(lab), qemu_opens(lab, "-r")) == (False, True)


def test_we_honour_qemu_s_locks(lab, source):
    export = "bassline", "export", source, "--socket", lab.socket_path()
    writer = qemu_holds(lab)
    for argv in (export, (*export, "--read-only"), ("bassline", "volume", "remove", source)):
        assert "locked by another program" in refused(*argv)
    writer.kill()
    qemu_holds(lab, "--read-only")
    assert "locked by another program" in refused(*export)
    assert lab.export(source, "--read-only").status()["read_only"]
