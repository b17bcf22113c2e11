"""Which restarts of a real export a device may outlive. tests/interop has the kernel's side."""

import select
import shutil
import struct
from contextlib import closing

import pytest

from bassline.common.errors import FencedError, InvalidError, LinkError
from bassline.initiator.host.attach.endpoint import Endpoint
from bassline.initiator.host.attach.succession import Succession
from tests.support.hosts import Host
from tests.support.lab import PATIENCE
from tests.support.libnbd import Client
from tests.support.programs import run
from tests.support.rawnbd import WRITE


class Story:
    """Exports that follow each other on the same two sockets."""

    def __init__(self, lab, source):
        self.lab, self.source = lab, source
        self.socket, self.control = lab.socket_path(), lab.socket_path()

    def export(self, *options):
        sockets = "--socket", self.socket, "--control", self.control
        return self.lab.start("bassline", "export", self.source, *sockets, *options)

    def follow(self):
        return self.lab.enter_context(closing(Succession(Endpoint(self.socket), self.control)))

    def write(self, data, socket=None):
        client = self.lab.enter_context(Client(str(Endpoint(socket or self.socket))))
        client.write(0, data)


def read(connection, length):
    with connection, connection.makefile("rb") as replies:
        connection.sendall(struct.pack(">IHHQQI", 0x25609513, 0, 0, 1, 0, length))
        return replies.read(16 + length)[16:]


@pytest.fixture
def remote(lab):
    lab.volume("disk", 65536)
    target = lab.target()
    story = Story(lab, target.uri("disk"))
    story.target = target
    return story


@pytest.fixture
def local(lab):
    lab.volume("disk", 65536)
    return Story(lab, lab.pool / "disk")


@pytest.fixture(params=["remote", "local"])
def story(request):
    return request.getfixturevalue(request.param)


def test_clean_restarts_are_followed_until_another_writer_comes_between(story, lab):
    export, succession = story.export(), story.follow()
    for data in (b"first", b"again"):
        story.write(data)
        assert export.stop() == 0
        with pytest.raises(LinkError):
            succession.reconnect()
        export = story.export()
        assert read(succession.reconnect(), 5) == data
    export.stop()
    other = lab.export(story.source)
    story.write(b"other", other.socket)
    other.stop()
    story.export()
    with pytest.raises(FencedError, match="another writer"):
        succession.reconnect()


@pytest.mark.parametrize("cache", ["writeback", "none"])
def test_a_killed_export_is_followed_by_one_that_has_replayed_its_ring(story, lab, cache):
    export, succession = story.export("--cache", cache), story.follow()
    for data in (b"first", b"again"):
        story.write(data)
        export.kill()
        export = story.export("--cache", cache)
        assert read(succession.reconnect(), 5) == data
    story.write(b"stale")
    export.kill()
    other = lab.export(story.source, "--no-ring")
    story.write(b"other", other.socket)
    other.stop()
    story.export()
    with pytest.raises(FencedError, match="has not replayed"):
        succession.reconnect()


def test_a_killed_export_whose_ring_is_gone_has_no_successor(remote, ring_dir):
    export, succession = remote.export(), remote.follow()
    remote.write(b"lost")
    export.kill()
    shutil.rmtree(ring_dir)
    remote.export()
    with pytest.raises(FencedError, match="has not replayed"):
        succession.reconnect()


@pytest.mark.parametrize("cache", ["writeback", "none"])
def test_an_export_that_was_killed_without_a_ring_has_no_successor(remote, cache):
    export, succession = remote.export("--cache", cache, "--no-ring"), remote.follow()
    remote.write(b"lost")
    export.kill()
    remote.export()
    with pytest.raises(FencedError, match="without a flush"):
        succession.reconnect()


def test_an_export_that_could_not_flush_leaves_its_ring_to_the_next(remote, lab):
    export, succession = remote.export("--timeout", "0.2"), remote.follow()
    remote.write(b"kept")
    remote.target.kill()
    assert export.stop() == 1
    lab.target(port=remote.target.port)
    remote.export()
    assert read(succession.reconnect(), 4) == b"kept"


def test_a_killed_write_through_export_is_followed_unless_another_writer_came(remote, lab):
    export, succession = remote.export("--cache", "writethrough"), remote.follow()
    remote.write(b"kept")
    export.kill()
    export = remote.export("--cache", "writethrough")
    assert read(succession.reconnect(), 4) == b"kept"
    export.kill()
    lab.export(remote.source).stop()
    remote.export()
    with pytest.raises(FencedError, match="another writer"):
        succession.reconnect()


def test_a_killed_read_only_export_is_followed_unless_the_file_has_changed(story, lab):
    export, succession = story.export("--read-only"), story.follow()
    export.kill()
    export = story.export("--read-only")
    assert read(succession.reconnect(), 4) == (lab.pool / "disk").read_bytes()[:4]
    export.kill()
    (lab.pool / "disk").write_bytes(bytes(65536))
    story.export("--read-only")
    with pytest.raises(FencedError, match="another writer"):
        succession.reconnect()


def test_another_file_under_the_same_name_is_no_successor(local, lab):
    export, succession = local.export(), local.follow()
    export.stop()
    lab.volume("other", 65536)
    (lab.pool / "other").rename(local.source)
    local.export()
    with pytest.raises(FencedError, match="another volume"):
        succession.reconnect()


def test_the_control_socket_of_another_export_is_refused(local, lab):
    export = lab.export(local.source)
    with pytest.raises(InvalidError, match="belongs to the export at"):
        Succession(Endpoint(local.socket), export.control)


def test_growth_is_told_to_whoever_watches(local):
    local.export()
    watch = local.follow().watch
    run("bassline", "volume", "resize", "1M", "--control", local.control)
    while watch.latest.size != 1 << 20:
        assert select.select([watch], [], [], PATIENCE)[0]
        watch.catch_up()
        assert not watch.ended


def test_one_disk_of_many_is_followed_through_a_kill_and_a_stop(remote, lab):
    (host := Host(lab).start()).add("web", remote.source)
    succession = lab.enter_context(closing(Succession(Endpoint(host.socket, "web"), host.control)))
    for end in "kill", "stop":
        host.client("web").do(WRITE, data=end.encode())
        getattr(host.daemon, end)()
        host.start()
        assert read(succession.reconnect(), 4) == end.encode()
