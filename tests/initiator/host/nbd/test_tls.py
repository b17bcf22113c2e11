"""STARTTLS, with libnbd and QEMU as the clients."""

import random

import pytest

from bassline.common.limits import MIB
from bassline.common.tls import server_context
from tests.support import rawnbd as nbd
from tests.support.memory import MemoryDevice
from tests.support.programs import attempt

CONTENT = random.Random(0).randbytes(4 * MIB)


def with_libnbd(server, folder, copy):
    uri = f"nbds+unix://localhost/?socket={server.socket}&tls-certificates={folder}"
    return attempt("nbdcopy", uri, copy)


def with_qemu(server, folder, copy):
    credentials = f"tls-creds-x509,id=tls,endpoint=client,dir={folder}"
    image = f"driver=nbd,path={server.socket},tls-creds=tls,tls-hostname=localhost"
    return attempt("qemu-img", "convert", "--object", credentials, "--image-opts", image, copy)


@pytest.fixture
def server(serve, certificates):
    return serve(MemoryDevice(CONTENT), server_context(*certificates.server, None))


@pytest.mark.parametrize("copy_with", [with_libnbd, with_qemu])
def test_real_clients_read_through_tls(server, certificates, tmp_path, copy_with):
    done = copy_with(server, certificates.folder_for(), tmp_path / "copy")
    assert done.returncode == 0, done.stderr
    assert (tmp_path / "copy").read_bytes() == CONTENT


@pytest.mark.parametrize("copy_with", [with_libnbd, with_qemu])
def test_only_a_certificate_from_the_client_ca_gets_in(lab, certificates, copy_with):
    content, (cert, key), copy = lab.volume("v", MIB), certificates.server, lab.dir / "copy"
    tls = "--nbd-tls-cert", cert, "--nbd-tls-key", key, "--nbd-tls-client-ca", certificates.ca
    export = lab.export(lab.pool / "v", *tls)
    for pair in (None, certificates.stranger.client("vm")):
        assert copy_with(export, certificates.folder_for(pair), copy).returncode
    done = copy_with(export, certificates.folder_for(certificates.client("vm")), copy)
    assert done.returncode == 0, done.stderr
    assert copy.read_bytes() == content
    assert export.stop() == 0


def test_a_client_without_tls_is_told_that_it_needs_it(server):
    done = attempt("qemu-img", "info", f"nbd+unix:///?socket={server.socket}")
    assert done.returncode
    assert "needs TLS" in done.stderr


def test_bytes_sent_ahead_of_tls_end_the_connection(server, dial):
    client = dial(server).greet()
    client.socket.sendall(nbd.option(nbd.STARTTLS) + nbd.option(nbd.GO, nbd.export()))
    assert client.is_dropped()


def test_a_failed_tls_handshake_harms_nobody_else(server, dial, trusting):
    client = dial(server).greet()
    client.negotiate(nbd.STARTTLS)
    client.socket.sendall(b"this is not TLS" * 9)
    while not client.is_dropped():  # an alert may come first
        pass
    assert dial(server).greet().start_tls(trusting).go().do(nbd.READ, 0, 9) == CONTENT[:9]


def test_a_long_reply_is_sent_whole_before_the_goodbye(server, dial, trusting):
    client = dial(server).greet().start_tls(trusting).go()
    client.do(nbd.WRITE, 0, data=CONTENT[::-1])
    client.socket.sendall(client.pack(nbd.READ, 0, len(CONTENT)) + client.pack(nbd.DISC))
    assert client.reply().data == CONTENT[::-1]
    assert client.is_dropped()
