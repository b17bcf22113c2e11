"""What attach and detach say before they touch a device."""

from pathlib import Path

import pytest

from bassline.common.address import Address
from bassline.common.errors import LinkError, NotFoundError
from bassline.initiator.cli.export import export
from bassline.initiator.disks.settings import Settings
from bassline.initiator.host.attach import host
from bassline.initiator.host.attach.endpoint import Endpoint, Terms, negotiate, parse_origin
from bassline.initiator.host.attach.private import export_arguments
from tests.support.programs import refused, require, require_root


@pytest.mark.parametrize(
    ("text", "endpoint"),
    [
        ("nbd://localhost", Endpoint(Address("localhost", 10809))),
        (" NBD://[::1]:7/a%20b\n", Endpoint(Address("::1", 7), "a b")),
        ("nbd+unix:///web?socket=/run/a+b%26.sock", Endpoint(Path("/run/a+b&.sock"), "web")),
    ],
)
def test_an_nbd_uri_names_a_running_export(text, endpoint):
    assert parse_origin(text) == endpoint


def test_a_socket_is_a_running_export_and_gives_its_terms(lab):
    lab.volume("disk", 1000)
    endpoint = parse_origin(str(lab.export(lab.pool / "disk", "--read-only").socket))
    connection, terms = negotiate(endpoint)
    connection.close()
    assert terms == Terms(1000, read_only=True)
    with pytest.raises(LinkError, match="the only export here is disk"):
        negotiate(endpoint._replace(name="other"))


def test_every_setting_reaches_a_private_export():
    settings = Settings(legacy=True, digests=False, name="-odd", secret_file=Path("s"), timeout=7)
    arguments = export_arguments(Path("-disk"), settings, "raw", read_only=True)
    given = export.make_context("export", arguments).params
    assert given.items() >= (vars(settings) | {"secret_file": Path.cwd() / "s"}).items()
    assert (given["source"], given["read_only"]) == (Path.cwd() / "-disk", True)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("attach disk /dev/sda", "not an NBD device"),
        ("detach /dev/nbd0p1", "not an NBD device"),
        ("attach nbd+unix:///web", "is not an export"),
        ("attach nbds+unix:///?socket=absent", "without TLS"),
        ("attach nbd+unix:///?socket=absent --read-only", "give --read-only to it"),
        ("attach disk --control absent", "goes with a running export"),
        ("attach disk --sector-size 100", "--sector-size"),
    ],
)
def test_a_mistake_gets_one_line(arguments, words, tmp_path):
    assert words in refused("bassline", *arguments.split(), cwd=tmp_path)


def test_missing_rights_are_explained(tmp_path):
    require("nbd-client")
    require_root()
    powerless = "setpriv", "--bounding-set=-sys_admin", "--inh-caps=-sys_admin"
    assert "use sudo" in refused(*powerless, "bassline", "attach", tmp_path / "disk")


def test_a_missing_driver_is_explained(tmp_path):
    require("nbd-client")
    require_root()
    line = refused("unshare", "-n", "bassline", "attach", tmp_path / "disk")
    assert ("network namespace" if Path("/sys/module/nbd").exists() else "modprobe nbd") in line


def test_a_missing_nbd_client_is_explained(monkeypatch):
    monkeypatch.setattr(host.shutil, "which", lambda *_, **__: None)
    with pytest.raises(NotFoundError, match="apt-get install nbd-client"):
        host.require_host()
