"""`image snapshot` and `image merge` on real daemons."""

import json
import random
import resource
import signal
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from threading import Event

import pytest

from bassline.common.errors import BasslineError
from bassline.common.limits import KIB, MIB
from bassline.common.wire import messages
from bassline.common.wire.messages import Message
from bassline.initiator.formats.qcow2.header import Link, decode
from bassline.initiator.host import state
from bassline.initiator.host.control import ask_export
from tests.support import qemu
from tests.support.lab import eventually
from tests.support.libnbd import Client
from tests.support.programs import refused, run
from tests.support.reshaping import TOP, backing_names, mixed_chain


def image(*arguments, **options):
    return json.loads(run("bassline", "image", *arguments, "--json", **options))


def descriptors(limit):
    return {"preexec_fn": partial(resource.setrlimit, resource.RLIMIT_NOFILE, (limit, limit))}


@contextmanager
def writers(export, model):
    """Two clients, each in its own half of the disk, which check all that they read."""

    def write(half):
        rng, room, requests = random.Random(half), len(model) // 2, 0
        with Client(export.uri) as client:
            while (requests := requests + 1) < 20 or not enough.is_set():
                length = rng.randint(1, rng.choice([600, 40 * KIB]))
                offset = half * room + rng.randint(0, room - length)
                where, dice = slice(offset, offset + length), rng.random()
                if dice < 0.4:
                    model[where] = rng.randbytes(length)
                    client.write(offset, model[where])
                elif dice < 0.5:
                    model[where] = bytes(length)
                    client.zero(offset, length)
                elif dice < 0.55:
                    client.trim(offset, length)
                    model[where] = client.read(offset, length)
                elif dice < 0.6:
                    client.flush()
                else:
                    qemu.assert_same(client.read(offset, length), model[where])

    enough = Event()
    with ThreadPoolExecutor() as threads:
        running = [threads.submit(write, half) for half in (0, 1)]
        try:
            yield
        finally:
            enough.set()
        for each in running:
            each.result()


@contextmanager
def feed(export, command, **fields):
    """Gives a function that reads the next line."""
    with socket.socket(socket.AF_UNIX) as channel:
        channel.connect(bytes(export.control))
        channel.sendall(messages.encode(command=command, **fields) + b"\n")
        with channel.makefile("rb") as lines:
            yield lambda: json.loads(lines.readline())


def assert_sound(pool, model):
    qemu.assert_same(qemu.content(pool / TOP), model)
    for name in backing_names(pool / TOP):
        if name.endswith(".qcow2"):
            qemu.check(pool / name)


@pytest.mark.parametrize(("remote", "cache"), [(True, "writeback"), (False, "writethrough")])
def test_live_snapshots_and_merges_lose_no_write(lab, remote, cache):
    mixed_chain(lab.pool, 2, size=8 * MIB)
    model = bytearray(qemu.content(lab.pool / TOP))
    source = lab.target().uri(TOP.name) if remote else lab.pool / TOP
    export = lab.export(source, "--cache", cache)
    live = "--control", export.control
    with writers(export, model):
        assert image("snapshot", *live, "a.qcow2")["layers"] == 6
        frozen = qemu.content(lab.pool / "a.qcow2")
        for name in "b.qcow2", "c.qcow2":
            ask_export(export.control, "snapshot", name=name)
        assert image("merge", *live, "--into", "a.qcow2", "--delete")["layers"] == 4
        assert ask_export(export.control, "merge", base="a.qcow2", delete=True)["layers"] == 2
    assert export.status()["errors"] == 0
    assert export.stop() == 0
    assert {path.name for path in lab.pool.glob("[!.]*")} == {"a.qcow2", TOP.name}
    qemu.assert_same(qemu.content(lab.pool / "a.qcow2"), frozen)
    assert_sound(lab.pool, model)


def test_the_offline_commands_say_what_they_did_and_delete_nothing_unasked(lab):
    names = mixed_chain(lab.pool, 1, depth=3)
    top, model = lab.pool / TOP, qemu.content(lab.pool / TOP)
    assert "now has 4 layers" in run("bassline", "image", "snapshot", top, "a.qcow2")
    said = run("bassline", "image", "merge", top, "--base", "base.img")
    assert f"no longer needs {lab.pool}/a.qcow2" in said
    assert {path.name for path in lab.pool.iterdir()} == {*names, "a.qcow2"}
    assert backing_names(top) == ["base.img", TOP.name]
    assert_sound(lab.pool, model)
    assert "not a qcow2" in refused(
        "bassline", "image", "snapshot", lab.pool / "base.img", "b.qcow2"
    )
    export = lab.export(top, "--read-only")
    assert "--control" in refused("bassline", "image", "merge", top)
    with pytest.raises(BasslineError, match="read-only"):
        ask_export(export.control, "snapshot", name="b.qcow2")


def test_a_target_that_is_killed_during_snapshots_and_merges_costs_no_write(lab):
    mixed_chain(lab.pool, 0, depth=3, size=4 * MIB)
    model, target = bytearray(qemu.content(lab.pool / TOP)), lab.target()
    export = lab.export(target.uri(TOP.name))
    with writers(export, model):
        for command, fields, cue in (
            ("snapshot", {"name": "a.qcow2"}, "swapped top.qcow2 and a.qcow2"),
            ("snapshot", {"name": "b.qcow2"}, "swapped b.qcow2 and"),
            ("merge", {"into": "a.qcow2"}, "opened a.qcow2.merging"),
        ):
            with feed(export, command, **fields) as hear:
                target.wait_for_log(cue)
                target.kill()
                target = lab.target(port=target.port)
                while "done" in (reply := hear()):
                    pass
            if "error" in reply:
                ask_export(export.control, command, **fields)
    assert export.stop() == 0
    assert backing_names(lab.pool / TOP) == ["a.qcow2", "b.qcow2", TOP.name]
    assert_sound(lab.pool, model)


def test_a_merge_stops_for_a_signal_or_a_listener_who_leaves_and_goes_on_later(lab):
    qemu.io(qemu.create(lab.pool / "0.qcow2", "16M", cluster_size=4096), "write -P 1 0 16M")
    qemu.create(lab.pool / TOP, "16M", "0.qcow2", cluster_size=4096)
    target = lab.target()
    export = lab.export(source := target.uri(TOP.name))
    with Client(export.uri) as client:
        target.signal(signal.SIGSTOP)  # so that the merge cannot get anywhere
        with feed(export, "merge") as hear:
            assert hear() == {"done": 0, "total": 16 * MIB}
            for command in "snapshot", "merge", "resize":
                with pytest.raises(BasslineError, match="merge is under way"):
                    ask_export(export.control, command, name="s.qcow2", size=32 * MIB)
        target.signal(signal.SIGCONT)
        export.wait_for_log("stopped before the end|merged 1")
        ask_export(export.control, "snapshot", name="s.qcow2")
        client.write(5, b"unflushed")
        target.signal(signal.SIGSTOP)
        with feed(export, "merge") as hear:
            hear()
            export.signal(signal.SIGTERM)
            eventually(lambda: "stopping" in why_not(export))
            target.signal(signal.SIGCONT)
            assert export.wait() == 0
    assert "s.qcow2" in backing_names(lab.pool / TOP)
    assert_sound(lab.pool, model := (b"\1" * 5 + b"unflushed").ljust(16 * MIB, b"\1"))

    before = (lab.pool / TOP).stat().st_mtime_ns
    command = lab.spawn("bassline", "image", "merge", source)
    eventually(lambda: (lab.pool / TOP).stat().st_mtime_ns > before)
    command.signal(signal.SIGINT)
    command.wait()
    assert_sound(lab.pool, model)
    assert image("merge", source)["layers"] == 1
    assert_sound(lab.pool, model)


def why_not(export):
    with pytest.raises(BasslineError) as refusal:
        ask_export(export.control, "snapshot", name="never.qcow2")
    return str(refusal.value)


@pytest.mark.parametrize("remote", [False, True])
def test_an_export_can_be_succeeded_after_a_snapshot(lab, remote):
    def state_of(export):
        with feed(export, "watch") as hear:
            return state.ExportState.read(Message(hear()))

    qemu.create(lab.pool / TOP, "1M")
    source = lab.target().uri(TOP.name) if remote else lab.pool / TOP
    first = lab.export(source)
    before = state_of(first)
    ask_export(first.control, "snapshot", name="s.qcow2")
    with feed(first, "watch") as hear:
        hear()
        first.signal(signal.SIGTERM)
        while not (last := state.ExportState.read(Message(hear()))).durable:
            pass
    first.wait()
    successor = state_of(lab.export(source))
    assert last.objection_to(successor) is None
    assert before.objection_to(successor) is not None


def long_chain(folder, depth):
    """Each layer has the same first sector, and the base alone has a second."""
    qemu.io(qemu.create(folder / "0.qcow2", "1M", cluster_size=512), "write -P 1 0 1k")
    qemu.io(top := qemu.create(folder / TOP, "1M", "0.qcow2", cluster_size=512), "write -P 2 0 512")
    content = top.read_bytes()
    header = decode(content, TOP.name)
    for number in range(1, depth):
        link = Link(f"{number - 1}.qcow2", "qcow2")
        start = header.linked_to(link).encode() + link.name.encode()
        name = TOP.name if number == depth - 1 else f"{number}.qcow2"
        (folder / name).write_bytes(start + content[len(start) :])
    return (b"\2" * 512 + b"\1" * 512).ljust(MIB, b"\0")


@pytest.mark.parametrize("remote", [False, True])
def test_a_thousand_layers_work_within_1024_descriptors(lab, remote):
    model, limit = bytearray(long_chain(lab.pool, 999)), descriptors(1024)
    source = lab.target(**limit).uri(TOP.name) if remote else lab.pool / TOP
    # A snapshot of local files takes the last descriptors, and a ring needs one.
    export = lab.export(source, *([] if remote else ["--no-ring"]), **limit)
    with writers(export, model):
        assert ask_export(export.control, "snapshot", name="s.qcow2")["layers"] == 1000
        assert ask_export(export.control, "merge", base="2.qcow2", into="4.qcow2")["layers"] == 999
        assert ask_export(export.control, "snapshot", name="t.qcow2")["layers"] == 1000
        assert ask_export(export.control, "merge", base="0.qcow2")["layers"] == 2
    assert "WARNING" not in export.log.upper()
    assert export.stop() == 0
    assert_sound(lab.pool, model)


@pytest.mark.parametrize("remote", [False, True])
def test_no_snapshot_makes_a_chain_that_the_descriptors_cannot_open(lab, remote):
    model, limit = long_chain(lab.pool, 30), descriptors(64)
    source = lab.target(**limit).uri(TOP.name) if remote else lab.pool / TOP
    export = lab.export(source, **limit)
    with pytest.raises(BasslineError, match="ulimit -n"):  # noqa: PT012
        for number in range(64):
            ask_export(export.control, "snapshot", name=f"s{number}.qcow2")
    assert number > 0
    assert not (lab.pool / f"s{number}.qcow2").exists()
    assert export.stop() == 0
    export = lab.export(source, **limit)
    with Client(export.uri) as client:
        qemu.assert_same(client.read(0, MIB), model)
    assert ask_export(export.control, "merge")["layers"] == 1
