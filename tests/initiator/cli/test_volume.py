import json

from tests.support.lab import free_port
from tests.support.libnbd import Client
from tests.support.metrics import scrape, value
from tests.support.programs import refused, run


def volume(*arguments):
    return json.loads(run("bassline", "volume", *arguments, "--json"))


def test_a_volume_is_created_listed_resized_and_removed(lab):
    target = lab.target()
    uri, file = target.uri("vms/a%20b%3F.img"), lab.pool / "vms/a b?.img"
    lab.volume("vms2.img", 1)

    assert volume("create", uri, "1.5M") == {"source": uri, "size": 1536 << 10}
    assert "already exists" in refused("bassline", "volume", "create", uri, "1M")
    facts = {"name": "vms/a b?.img", "source": uri, "size": 1536 << 10, "allocated": 0}
    assert volume("info", uri) == {**facts, "writer": None, "readers": []}
    assert volume("list", target.uri("vms")) == [{**facts, "writer": None, "readers": []}]

    assert volume("resize", uri, "2 MB") == {"size": 2_000_000}
    assert "--shrink" in refused("bassline", "volume", "resize", uri, "1k")
    assert file.stat().st_size == 2_000_000
    volume("resize", uri, "1k", "--shrink")
    assert file.read_bytes() == bytes(1024)

    assert volume("remove", uri) == {"source": uri}
    assert not file.exists()
    assert not list((lab.pool / ".bassline").iterdir())


def test_a_local_file_is_a_volume_too(lab):
    file = lab.dir / "local.img"
    volume("create", file, "1G")
    volume("resize", file, "2G")
    assert "2 GiB (2147483648 bytes)" in run("bassline", "volume", "info", file)
    volume("remove", file)
    assert not file.exists()


def test_a_volume_in_use_shows_its_holder_and_grows_only_through_its_export(lab):
    model = lab.volume("v", 4096)
    lab.volume("evil\n\x1b[2J", 1)
    target = lab.target()
    export = lab.export(target.uri("v"), "--name", "web1")

    listing = run("bassline", "volume", "list", target.uri()).splitlines()
    assert listing[1].startswith(r"evil\n\x1b[2J ")
    assert "written by web1 at 127.0.0.1" in listing[2]
    assert "by web1" in refused("bassline", "volume", "remove", target.uri("v"))

    with Client(export.uri) as earlier:
        earlier.write(0, b"dirty")
        assert volume("resize", "--control", export.control, "8k") == {"size": 8192}
        with Client(export.uri) as later:
            later.write(8191, b"!")
            later.flush()
    assert (lab.pool / "v").read_bytes() == b"dirty" + model[5:] + bytes(4095) + b"!"
    assert "only grow" in refused("bassline", "volume", "resize", "--control", export.control, "1k")


def test_the_list_and_the_metrics_show_the_room_in_the_pool(lab):
    (pool := lab.small_disk(8 << 20)).joinpath("v").write_bytes(bytes(2 << 20))
    target = lab.target("--metrics", f"127.0.0.1:{(port := free_port())}", pool=pool)
    assert run("bassline", "volume", "list", target.uri()).endswith("6 MiB free, of 8 MiB\n")
    assert volume("list", target.uri(), "--space") == {"size": 8 << 20, "free": 6 << 20}
    assert value(scrape(port), "bassline_target_pool_free_bytes") == 6 << 20
