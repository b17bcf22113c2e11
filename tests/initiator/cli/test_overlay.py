"""An overlay's life on the command line."""

import json
import os

from bassline.common.limits import MIB
from tests.support.lab import eventually
from tests.support.libnbd import Client
from tests.support.programs import attempt, refused, run


def test_from_creation_to_commit(lab):
    original, target = lab.volume("base", MIB), lab.target()
    upper, base = target.uri("up.bcow"), lab.pool / "base"
    run("bassline", "overlay", "create", upper, "--lower", target.uri("base"))
    run("bassline", "volume", "resize", upper, "2M")
    export = lab.export(upper)
    with Client(export.uri) as client:
        client.write(100, b"hello")
        eventually(lambda: export.status()["pending_copies"] == 0)
    assert "up.bcow" in refused("bassline", "overlay", "commit", upper)
    assert export.stop() == 0
    model = (original[:100] + b"hello" + original[105:]).ljust(2 * MIB, b"\0")

    found = json.loads(run("bassline", "overlay", "info", upper, "--json"))
    expected = {"size": 2 * MIB, "upper_blocks": 1, "lower": "base", "problem": None}
    assert found.items() >= expected.items()
    run("bassline", "overlay", "commit", upper, "--into", flat := lab.dir / "flat.img")
    assert (flat.read_bytes(), base.read_bytes()) == (model, original)

    os.utime(base, (1, 1))
    done = attempt("bassline", "overlay", "info", upper)
    assert (done.returncode, "1 written" in done.stdout) == (1, True)
    assert "overlay relink" in done.stderr
    run("bassline", "overlay", "relink", upper)
    run("bassline", "overlay", "commit", upper)
    assert base.read_bytes() == model
    assert "0 written" in run("bassline", "overlay", "info", upper)


def test_up_serves_an_overlay(lab):
    model = lab.volume("base", MIB)
    run("bassline", "overlay", "create", lab.pool / "up.bcow", "--lower", lab.pool / "base")
    lab.start("bassline", "up", lab.pool, "--volume", "up.bcow", "--socket", s := lab.socket_path())
    with Client(f"nbd+unix:///?socket={s}") as client:
        assert client.read(0, MIB) == model
