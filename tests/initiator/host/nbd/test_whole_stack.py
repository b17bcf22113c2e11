"""What has gone wrong in other NBD servers, asked of a real export on a real target."""

import stat

import pytest

from bassline.common.limits import GIB, MIB
from tests.support import rawnbd as nbd
from tests.support.libnbd import Client


def test_a_flush_or_fua_reaches_the_pool_and_covers_every_connection(lab, dial):
    model = lab.volume("v", MIB)
    export = lab.export(lab.target().uri("v"))
    first, second, third = (dial(export).greet().go() for _ in range(3))
    first.do(nbd.WRITE, 1, data=b"first")
    second.do(nbd.WRITE_ZEROES, 5000, 100)
    third.do(nbd.FLUSH)
    model[1:6], model[5000:5100] = b"first", bytes(100)
    assert (lab.pool / "v").read_bytes() == model
    first.do(nbd.WRITE, 9000, flags=nbd.FUA, data=b"fua")
    model[9000:9003] = b"fua"
    export.kill()
    assert (lab.pool / "v").read_bytes() == model


@pytest.mark.parametrize("command", [nbd.TRIM, nbd.WRITE_ZEROES], ids=["trim", "zero"])
def test_clearing_a_whole_device_writes_nothing_out(lab, dial, sparse, command):
    volume = sparse(1024 * GIB)
    client = dial(lab.export(lab.target().uri("v"))).greet().go()
    client.do(nbd.WRITE, 5 * GIB, flags=nbd.FUA, data=b"x" * MIB)
    client.do(nbd.WRITE, 6 * GIB, data=b"dirty")
    for offset in range(0, 1024 * GIB, 2 * GIB):
        client.do(command, offset, 2 * GIB, nbd.FAST_ZERO * (command == nbd.WRITE_ZEROES))
    client.do(nbd.FLUSH)
    assert volume.stat().st_blocks * 512 < MIB
    assert client.do(nbd.READ, 6 * GIB, 5) == bytes(5)


def test_block_status_counts_dirty_bytes_and_no_hole_allocates(lab, dial, sparse):
    volume = sparse(4 * MIB)
    export = lab.export(lab.target().uri("v"))
    assert stat.S_IMODE(export.socket.stat().st_mode) == 0o600
    client = dial(export).greet().go(structured=True)
    client.do(nbd.WRITE, MIB + 7, data=b"x")
    assert client.status(0, 2 * MIB) == [(MIB, 3), (4096, 0), (MIB - 4096, 3)]
    client.do(nbd.WRITE_ZEROES, 2 * MIB, MIB, nbd.NO_HOLE | nbd.FUA)
    assert volume.stat().st_blocks * 512 >= MIB


def test_an_export_on_tcp_answers_to_its_volumes_name(lab):
    model = lab.volume("v", MIB)
    export = lab.start("bassline", "export", lab.pool / "v", "--listen", "127.0.0.1:0")
    with Client(export.wait_for_log(r"nbd://\S+")[0] + "/v") as client:
        assert client.read(1, MIB - 1) == model[1:]
