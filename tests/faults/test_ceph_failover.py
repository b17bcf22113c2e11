"""Two targets in front of a real Ceph cluster, and an initiator that loses one after the other."""

import asyncio
import signal
from concurrent.futures import ThreadPoolExecutor

import pytest

from bassline.common.eager import detach
from bassline.common.errors import LinkError
from bassline.initiator import Settings
from bassline.initiator.disks.opener import Opener
from bassline.initiator.source import parse_source
from tests.support.lab import eventually, free_port, uri_of
from tests.support.libnbd import Client
from tests.support.load import under_load
from tests.support.metrics import scrape, value
from tests.support.programs import run

MIB = 1 << 20
SIZE = 8 * MIB


class Pair:
    """Two targets of one pool, which holds the empty volume `v`."""

    def __init__(self, lab, ceph):
        self._ceph, self.place, self.targets = ceph, ceph.namespace(), []
        # However long a target is stopped, it does not give up by itself: it must be shut out.
        conf = ceph.configuration(lab.dir / "ceph.conf", osd_client_watch_timeout=600)
        for metrics in (free_port(), free_port()):
            options = "--ceph-conf", conf, "--metrics", f":{metrics}"
            self.targets.append(ceph.target(lab, self.place, *options))
            self.targets[-1].metrics = metrics
        run("bassline", "volume", "create", self.uri("v"), SIZE)

    def uri(self, name):
        return uri_of(self.targets, name)

    def by_use(self, figures):
        """The one in use, and the spare."""
        return sorted(self.targets, key=lambda t: figures["target"] != f"127.0.0.1:{t.port}")

    def exported(self):
        return self._ceph.export(f"{self.place}/v")


@pytest.fixture
def pair(lab, ceph):
    return Pair(lab, ceph)


def wait_until_it_serves_again(target):
    target.wait_for_log("connected to Ceph again")


@pytest.mark.parametrize("cache", ["writeback", "none"])
def test_a_target_killed_under_load_costs_only_a_pause(lab, pair, cache):
    model = bytearray(SIZE)
    export = lab.export(pair.uri("v"), "--cache", cache, "--cache-size", "1M")
    with under_load(export.uri, model):
        pair.by_use(export.status())[0].kill()
    status = export.status()
    assert (status["errors"], status["failovers"], status["unflushed_bytes"]) == (0, 1, 0)
    assert pair.exported() == model


def test_a_target_stopped_under_load_harms_nothing_when_it_wakes_and_serves_again(lab, pair):
    model, export = bytearray(SIZE), lab.export(pair.uri("v"), "--cache-size", "1M")
    first, second = pair.by_use(export.status())
    with under_load(export.uri, model):
        first.signal(signal.SIGSTOP)
        eventually(lambda: export.status()["failovers"])
    with Client(export.uri) as client:  # over whatever it was about to write
        client.write(0, model := bytearray(b"newer..." * (SIZE // 8)))
        client.flush()
    first.signal(signal.SIGCONT)
    wait_until_it_serves_again(first)
    assert pair.exported() == model

    with under_load(export.uri, model):
        second.kill()
    assert (export.status()["errors"], export.status()["failovers"]) == (0, 2)
    assert pair.exported() == model


async def test_old_writes_that_a_woken_target_reads_from_its_socket_never_land(pair):
    """Its keep-alive is too slow to end the connection first, so only Ceph can stop them."""
    async with (
        Opener(Settings(cache="none", keepalive=60)) as opener,
        await opener.open(parse_source(pair.uri("v"))) as volume,
    ):
        first, _ = pair.by_use(volume.figures())
        await volume.write(0, b"?" * 32768)
        before = value(scrape(first.metrics), "bassline_target_received_bytes_total")
        first.signal(signal.SIGSTOP)
        old = [detach(volume.write(at, b"o" * 4096)) for at in range(0, 32768, 4096)]
        (connection := volume.attachment.connection).push()
        connection.abort(LinkError("the test has lost patience"))
        await asyncio.gather(*old)
        await volume.write(0, b"n" * 32768)
        await volume.flush()
        first.signal(signal.SIGCONT)
        wait_until_it_serves_again(first)
        assert value(scrape(first.metrics), "bassline_target_received_bytes_total") > before + 32768
    assert pair.exported() == b"n" * 32768 + bytes(SIZE - 32768)


@pytest.mark.parametrize("noticed", [False, True])
async def test_volumes_closed_as_their_target_dies_are_free_at_once(pair, noticed):
    """As a snapshot needs them to be, since its clients wait until it has opened them again."""
    async with Opener(Settings(cache="none")) as opener:
        await opener.create(layer := parse_source(pair.uri("layer")), SIZE)
        writer = await opener.open(top := parse_source(pair.uri("v")))
        reader = await opener.open(layer, read_only=True)
        pair.by_use(writer.figures())[0].kill()
        if noticed:
            writer.attachment.connection.abort(LinkError("it is dead"))
        await asyncio.gather(writer.close(), reader.close())
        await opener.swap(top, layer)


def test_a_chain_and_a_reader_of_its_base_move_together(lab, pair):
    run("bassline", "image", "create", top := pair.uri("top.qcow2"), "--backing", pair.uri("v"))
    model, writer = bytearray(SIZE), lab.export(top, "--cache-size", "1M")
    reader = lab.export(pair.uri("v"), "--read-only", "--cache", "none")
    with under_load(writer.uri, model) as let_it_work, Client(reader.uri) as client:
        run("bassline", "image", "snapshot", "--control", writer.control, "frozen.qcow2")
        let_it_work()
        pair.by_use(writer.status())[0].kill()
        assert client.read(0, MIB) == bytes(MIB)
    assert (writer.status()["errors"], writer.stop()) == (0, 0)
    run("bassline", "copy", top, flat := lab.dir / "flat")
    assert flat.read_bytes() == model


def test_a_target_of_another_pool_is_passed_over(lab, ceph, pair):
    stranger = ceph.target(lab, elsewhere := ceph.namespace())
    run("bassline", "volume", "create", stranger.uri("v"), SIZE)
    first, second = pair.targets
    stranger.signal(signal.SIGSTOP)
    second.signal(signal.SIGSTOP)
    export = lab.export(uri_of([first, stranger, second], "v"), "--cache", "none")
    stranger.signal(signal.SIGCONT)
    first.kill()
    with Client(export.uri) as client, ThreadPoolExecutor() as threads:
        written = threads.submit(client.write, 0, b"ours")
        stranger.wait_for_log("(?s)logged in.*logged in")
        second.signal(signal.SIGCONT)
        written.result()
    assert (pair.exported()[:4], ceph.export(f"{elsewhere}/v")) == (b"ours", bytes(SIZE))
