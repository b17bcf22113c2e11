"""Real daemons and a source with several targets. Two targets on one folder share their store."""

import json
import os
import re
import signal
import socket
from contextlib import closing
from types import SimpleNamespace

import pytest

from bassline.common.errors import FencedError, InvalidError
from bassline.initiator import Initiator, Settings
from bassline.initiator.cli.export import export as export_command
from bassline.initiator.disks.copying import copy_disk
from bassline.initiator.disks.opener import Opener
from bassline.initiator.formats.overlay.opening import create_overlay, relink_overlay
from bassline.initiator.host.attach.endpoint import Endpoint
from bassline.initiator.host.attach.private import export_arguments
from bassline.initiator.host.attach.succession import Succession
from bassline.initiator.source import parse_source
from tests.support.certificates import make_certificates
from tests.support.lab import free_port, uri_of
from tests.support.libnbd import Client
from tests.support.load import under_load
from tests.support.metrics import scrape, value
from tests.support.programs import refused, run

MIB = 1 << 20


@pytest.fixture
def black_hole():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        yield SimpleNamespace(port=listener.getsockname()[1], listener=listener)


def nobody():
    return SimpleNamespace(port=free_port())


def test_a_target_killed_under_load_hands_over_to_the_next_that_answers(lab, black_hole):
    model, a, b, metrics = lab.volume("v", 4 * MIB), lab.target(), lab.target(), free_port()
    source = uri_of([a, black_hole, nobody(), b], "v")
    export = lab.export(source, "--cache-size", "1M", "--metrics", f":{metrics}")
    before = export.status()["target"]
    with under_load(export.uri, model):
        (gone, left) = (a, b) if before == f"127.0.0.1:{a.port}" else (b, a)
        gone.kill()
    assert (lab.pool / "v").read_bytes() == model
    status, after = export.status(), f"127.0.0.1:{left.port}"
    assert (status["errors"], status["failovers"], status["target"]) == (0, 1, after)
    export.wait_for_log(f"moved from the target at {before} to {after}")
    assert f"{after}; failovers: 1" in run("bassline", "status", "--control", export.control)
    assert value(samples := scrape(metrics), "bassline_export_failovers_total") == 1
    assert value(samples, "bassline_export_target", target=after) == 1
    with black_hole.listener.accept()[0] as loser:
        while loser.recv(4096):
            pass


def test_a_stopped_target_hands_its_readers_over_but_its_locks_hold_its_writer(lab):
    model, a, b = lab.volume("r", MIB), lab.target(), lab.target()
    lab.volume("w", MIB)
    b.signal(signal.SIGSTOP)
    reader = lab.export(uri_of([a, b], "r"), "--keepalive", "0.3", "--read-only")
    writer = lab.export(uri_of([a, b], "w"), "--keepalive", "0.3", "--cache", "none")
    b.signal(signal.SIGCONT)
    with Client(reader.uri) as reading, Client(writer.uri) as writing:
        writing.write(0, b"old")
        a.signal(signal.SIGSTOP)
        assert reading.read(5, 100) == model[5:105]
        writer.wait_for_log(f"cannot resume .* at 127.0.0.1:{b.port} yet")
        a.kill()
        writing.write(1, b"ne")
        writing.flush()
    assert (lab.pool / "w").read_bytes()[:3] == b"one"


@pytest.fixture
def twins(lab):
    """Two pools whose `v` has the same inode, size and time of modification, so the same epoch."""
    targets = []
    for byte in b"ab":
        (file := lab.small_disk("1M") / "v").write_bytes(bytes([byte]) * 4096)
        os.utime(file, (1, 1))
        targets.append(lab.target(pool=file.parent))
        targets[-1].pool = file.parent
    return targets


def test_a_reader_does_not_take_a_twin_of_its_file_for_the_file(lab, twins):
    a, b = twins
    b.signal(signal.SIGSTOP)
    export = lab.export(uri_of(twins, "v"), "--read-only", "--cache", "none")
    b.signal(signal.SIGCONT)
    a.kill()
    export.wait_for_log(f"at 127.0.0.1:{b.port} yet: ")
    lab.target(pool=a.pool, port=a.port)
    with Client(export.uri) as client:
        assert client.read(0, 1) == b"a"


def test_an_attached_disk_follows_a_new_export_to_another_target_but_not_to_a_twin(lab, twins):
    (a, twin), sockets = twins, (lab.socket_path(), lab.socket_path())

    def export_from(target):
        options = "--read-only", "--socket", sockets[0], "--control", sockets[1]
        return lab.start("bassline", "export", uri_of([nobody(), target], "v"), *options)

    export = export_from(a)
    with closing(Succession(Endpoint(sockets[0]), sockets[1])) as succession:
        export.stop()
        export = export_from(lab.target(pool=a.pool))
        succession.reconnect().close()
        export.stop()
        export_from(twin)
        with pytest.raises(FencedError, match="same pool"):
            succession.reconnect()


def test_each_target_is_verified_by_its_own_name(lab):
    authority = make_certificates(lab.dir / "tls")
    tls = "--tls-cert", authority.server.cert, "--tls-key", authority.server.key
    lab.volume("v", MIB)
    named = f"localhost:{lab.target(*tls).port}"
    unnamed = f"127.0.0.2:{lab.target(*tls, '--listen', '127.0.0.2:0').port}"
    export = lab.export(f"bass://{unnamed}, {named}/v", "--tls-ca", authority.ca)
    assert export.status()["target"] == named
    assert re.search(f"passing over .*{unnamed}: its certificate is not trusted", export.log)


def test_a_command_that_no_target_serves_says_why_for_each_in_one_line(lab):
    guarded, absent = lab.target("--secret-file", lab.secret()), nobody()
    line = refused("bassline", "volume", "list", uri_of([guarded, absent]))
    assert re.search(f"{guarded.port}: the target needs a secret.*{absent.port}: Connection", line)
    same = uri_of([guarded, absent], "v"), uri_of([absent], "v")
    assert "the same" in refused("bassline", "copy", *same)


def test_a_chain_is_one_chain_however_its_targets_are_named(lab):
    lab.volume("base", MIB)
    a, b = lab.target(), lab.target()
    top, frozen = uri_of([a, b], "top.qcow2"), uri_of([b], "frozen.qcow2")
    run("bassline", "image", "create", top, "--backing", uri_of([b], "base"))
    run("bassline", "image", "snapshot", top, frozen)
    run("bassline", "image", "diff", top, "--since", frozen)
    merged = run("bassline", "image", "merge", top, "--base", uri_of([b, a], "base"), "--json")
    assert json.loads(merged)["layers"] == 2


@pytest.mark.parametrize("where", ["pool", "local"])
async def test_an_overlay_made_with_one_target_fails_over_once_a_second_is_named(lab, where):
    model, a, b = lab.volume("base", MIB), lab.target(), lab.target()
    upper = uri_of([a, b], "top.bcow") if where == "pool" else str(lab.dir / "top.bcow")
    async with Opener(Settings()) as opener:
        await create_overlay(opener, parse_source(upper), parse_source(a.uri("base")))
        if where == "pool":
            with pytest.raises(InvalidError, match="come back to"):
                await relink_overlay(opener, parse_source(upper), parse_source(b.uri("top.bcow")))
        else:
            await relink_overlay(opener, parse_source(upper), parse_source(uri_of([a, b], "base")))
    async with Initiator(Settings(cache="none")) as initiator:
        disk = await initiator.open(upper)
        await disk.write(1, b"new")
        a.kill()
        assert await disk.read(0, MIB) == model[:1] + b"new" + model[4:]


async def test_a_copy_stays_on_the_target_if_one_side_names_more_of_them(lab):
    model, a = lab.volume("v", MIB), lab.target()
    original, clone = parse_source(uri_of([nobody(), a], "v")), parse_source(a.uri("clone"))
    async with Opener(Settings(cache="none")) as opener:
        await copy_disk(opener, original, clone)
        assert 0 < sum(opener.session(*clone.targets).wire_bytes) < 4096
    assert (lab.pool / "clone").read_bytes() == model


async def test_a_program_with_nothing_open_goes_on_at_any_target(lab):
    a, b = lab.target(), lab.target()
    async with Initiator() as initiator:
        await initiator.create(source := uri_of([a, b], "v"), 7)
        a.kill()
        assert (await initiator.open(source)).size == 7


@pytest.mark.parametrize(("chosen", "interval"), [({}, 1), ({"keepalive": 5.0}, 5)])
def test_attach_passes_its_targets_and_their_keep_alive_on_to_its_export(chosen, interval):
    source = parse_source("bass://a, [::1]:7/v")
    arguments = export_arguments(source, Settings(**chosen), None, read_only=False)
    given = export_command.make_context("export", arguments).params
    assert given["source"] == source
    assert Settings(keepalive=given["keepalive"]).keepalive_for(2) == interval
