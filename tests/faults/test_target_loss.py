"""Real daemons, with the target killed, stopped or given to someone else."""

import errno
import os
import re
import signal

import pytest

from tests.support.lab import eventually
from tests.support.libnbd import Client
from tests.support.load import under_load
from tests.support.programs import refused

MIB = 1 << 20


def until_state(export, state):
    eventually(lambda: export.status()["state"] == state)


def fails_with_eio(request, *arguments):
    with pytest.raises(OSError) as failure:  # noqa: PT011
        request(*arguments)
    assert failure.value.errno == errno.EIO


@pytest.mark.parametrize("cache", ["writeback", "writethrough", "none"])
def test_a_target_killed_under_load_costs_only_a_pause(lab, cache):
    model, target = lab.volume("v", 4 * MIB), lab.target()
    export = lab.export(target.uri("v"), "--cache", cache, "--cache-size", "1M")
    with under_load(export.uri, model) as let_it_work:
        for _ in range(2):
            target.kill()
            target = lab.target(port=target.port)
            let_it_work()
    assert (lab.pool / "v").read_bytes() == model
    assert export.status()["errors"] == 0


def test_what_a_target_loses_with_its_power_is_sent_again(lab):
    model, target = lab.volume("v", MIB), lab.target()
    with Client(lab.export(target.uri("v"), "--cache", "none").uri) as client:
        times = (lab.pool / "v").stat()
        client.write(0, b"acknowledged")
        target.kill()
        (lab.pool / "v").write_bytes(model)
        os.utime(lab.pool / "v", ns=(times.st_atime_ns, times.st_mtime_ns))
        lab.target(port=target.port)
        client.flush()
    assert (lab.pool / "v").read_bytes() == b"acknowledged" + model[12:]


def test_a_silent_target_times_requests_out_and_gets_the_dirty_data_later(lab):
    model, target = lab.volume("v", MIB), lab.target()
    export = lab.export(target.uri("v"), "--keepalive", "0.2", "--timeout", "0.3")
    with Client(export.uri) as client:
        client.write(0, b"kept")
        target.signal(signal.SIGSTOP)
        fails_with_eio(client.flush)
        fails_with_eio(client.read, 0, 4)
        until_state(export, "failed")
        target.signal(signal.SIGCONT)
        until_state(export, "connected")
        client.flush()
    assert (lab.pool / "v").read_bytes() == b"kept" + model[4:]


def test_a_shutdown_that_cannot_flush_says_what_is_at_risk(lab):
    lab.volume("v", MIB)
    target = lab.target()
    export = lab.export(target.uri("v"), "--timeout", "0.2")
    with Client(export.uri) as client:
        client.write(0, bytes(1234))
    target.kill()
    assert export.stop() == 1
    assert export.log.splitlines()[-1].startswith("bassline: 1234 bytes are at risk")


def test_a_volume_has_one_writer_or_many_readers_and_a_dead_holder_lets_go(lab):
    lab.volume("v", MIB)
    uri = lab.target().uri("v")
    second = "bassline", "export", uri, "--socket", lab.socket_path()
    writer = lab.export(uri, "--name", "web1")
    assert re.search(r"for writing by web1 at 127\.0\.0\.1.*--force", refused(*second))
    assert "by web1" in refused(*second, "--read-only")
    writer.kill()
    for name in ("first", "second"):
        lab.export(uri, "--read-only", "--name", name)
    assert re.search("for reading by first .* and 1 more", refused(*second))


@pytest.mark.parametrize("how", ["force", "force and restart", "lapse"])
def test_a_writer_that_was_replaced_writes_nothing_and_serves_nothing(lab, how):
    model, target = lab.volume("v", MIB), lab.target()
    old = lab.export(target.uri("v"), "--keepalive", "0.2" if how == "lapse" else "60")
    with Client(old.uri) as stale:
        stale.read(0, 4096)
        stale.write(0, b"old old old")
        old.signal(signal.SIGSTOP)
        if how == "lapse":
            target.wait_for_log("nothing was heard")
        new = lab.export(target.uri("v"), *([] if how == "lapse" else ["--force"]))
        with Client(new.uri) as client:
            client.write(0, b"new")
        assert new.stop() == 0
        if how == "force and restart":
            target.kill()
            lab.target(port=target.port)
        old.signal(signal.SIGCONT)
        until_state(old, "fenced")
        fails_with_eio(stale.read, 0, 4096)
        fails_with_eio(stale.write, 0, b"old")
        fails_with_eio(stale.flush)
    assert old.stop() == 1
    assert "bytes are at risk" in old.log
    assert (lab.pool / "v").read_bytes() == b"new" + model[3:]


def test_another_program_s_change_during_an_outage_fences(lab):
    lab.volume("v", MIB)
    os.utime(lab.pool / "v", (0, 0))
    target = lab.target()
    export = lab.export(target.uri("v"))
    assert target.stop() == 0
    lab.volume("v", MIB, seed=1)
    lab.target(port=target.port)
    export.wait_for_log("fenced: another program has changed v")
