"""Secrets and certificates change under running daemons."""

import os
import pty
import shutil
import signal
from pathlib import Path

import pytest

from bassline.common import rotation
from bassline.common.rotation import Rotating
from bassline.common.textfile import read_secret
from tests.support.certificates import make_certificates
from tests.support.libnbd import Client
from tests.support.programs import attempt, refused, run


def following(path):
    return Rotating(lambda watch: read_secret(watch(path)))


def test_a_broken_file_is_logged_once_and_leaves_the_old_secret_in_use(lab, caplog, monkeypatch):
    monkeypatch.setattr(rotation, "_PAUSE_PER_FILE", 0)
    monkeypatch.setattr(rotation, "_RETRY_SECONDS", 0)
    secret = following(path := lab.secret("a" * 32))
    for spoil in lambda: path.write_text(""), path.unlink, lambda: os.mkfifo(path):
        caplog.clear()
        spoil()
        assert secret.current() == secret.current() == b"a" * 32
        assert caplog.text.count("stays in use") == 1
    lab.secret("b" * 32).rename(path)
    assert secret.current() == b"b" * 32


def test_a_pipe_is_read_once():
    reading, writing = os.pipe()
    os.write(writing, b"a" * 32)
    os.close(writing)
    secret = following(Path(f"/dev/fd/{reading}"))
    os.close(reading)
    assert secret.current() == b"a" * 32


def test_a_target_follows_its_access_file_and_the_secrets_that_it_names(lab):
    lab.volume("v", 4096)
    theirs, old = lab.secret("a" * 32), lab.secret("a" * 32)
    entry = f'[initiators.web]\nsecret-file = "{theirs}"\n'
    (access := lab.dir / "access.toml").write_text(entry)
    target = lab.target("--access-file", access, start_new_session=True)
    info = "bassline", "volume", "info", target.uri("v"), "--name", "web", "--secret-file"
    access.write_text(entry + 'read-only = "v"')
    run(*info, old)
    theirs.write_text("b" * 32)
    assert "does not accept" in refused(*info, old)
    access.write_text("[initiators")
    target.signal(signal.SIGHUP)
    target.wait_for_log("not valid TOML.*stays in use")
    run(*info, theirs)


def test_sighup_still_stops_a_daemon_that_has_a_terminal(lab):
    master, terminal = pty.openpty()
    name = os.ttyname(terminal)
    os.close(terminal)
    target = lab.target(start_new_session=True, preexec_fn=lambda: os.open(name, os.O_RDWR))
    os.close(master)
    assert target.wait() == 0


@pytest.fixture
def pki(lab):
    """Files that are in use, and `.install(authority)`, which overwrites them all."""

    def install(authority):
        files = authority.ca, *authority.server, *authority.client("web")
        return [shutil.copy(file, lab.dir / f"{number}.pem") for number, file in enumerate(files)]

    authority = make_certificates(lab.dir / "pki")
    authority.install = install
    return authority


def test_an_export_keeps_its_writes_while_the_ca_and_the_secret_change(lab, pki):
    model, secret = lab.volume("v", 4096), lab.secret()
    ca, cert, key, client_cert, client_key = pki.install(pki)
    theirs = "--secret-file", secret, "--tls-client-ca", ca, "--tls-cert", cert, "--tls-key", key
    ours = (
        "--secret-file",
        secret,
        "--tls-ca",
        ca,
        "--tls-cert",
        client_cert,
        "--tls-key",
        client_key,
    )
    target = lab.target(*theirs)
    export = lab.export(target.uri("v"), *ours)
    (client := lab.enter_context(Client(export.uri))).write(0, b"kept")

    pki.install(pki.stranger)
    lab.secret().rename(secret)
    run("bassline", "volume", "list", target.uri(), *ours)
    assert export.status()["reconnects"] == 0
    target.kill()
    lab.target(*theirs, port=target.port)
    client.flush()
    assert (lab.pool / "v").read_bytes() == b"kept" + model[4:]


def test_a_target_logs_each_refused_handshake(lab, pki):
    (cert, key), forged = pki.server, pki.stranger.client("web")
    target = lab.target("--tls-client-ca", pki.ca, "--tls-cert", cert, "--tls-key", key)
    mistakes = [
        (),
        ("--tls-ca", pki.ca),
        ("--tls-ca", pki.stranger.ca),
        ("--tls-ca", pki.ca, "--tls-cert", forged.cert, "--tls-key", forged.key),
    ]
    for count, options in enumerate(mistakes, 1):
        refused("bassline", "volume", "list", target.uri(), *options)
        target.wait_for_log(rf"(?s)(127.0.0.1:\d+: refused: the TLS handshake.*){{{count}}}")


def test_nbd_clients_get_a_renewed_certificate_once_its_key_is_there_too(lab, pki):
    def is_trusted_by(authority):
        uri = f"nbds+unix://localhost/?socket={export.socket}"
        return not attempt("nbdinfo", f"{uri}&tls-certificates={authority.folder_for()}").returncode

    lab.volume("v", 4096)
    _, cert, key, *_ = pki.install(pki)
    export = lab.export(lab.pool / "v", "--nbd-tls-cert", cert, "--nbd-tls-key", key)
    shutil.copy(pki.stranger.server.cert, cert)
    assert is_trusted_by(pki)
    export.wait_for_log("not a matching pair.*stays in use")
    shutil.copy(pki.stranger.server.key, key)
    assert is_trusted_by(pki.stranger)
