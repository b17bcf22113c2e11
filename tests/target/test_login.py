"""Secrets and TLS."""

from pathlib import Path

import pytest

from bassline.common.errors import BasslineError, DeniedError
from bassline.common.tls import server_context
from bassline.common.wire.frames import Op
from bassline.initiator.disks.opener import Opener
from bassline.initiator.disks.settings import Settings
from bassline.target.access import Access
from bassline.target.folder import FolderStore
from bassline.target.login import Login
from tests.support.certificates import make_certificates
from tests.support.libnbd import Client
from tests.support.programs import attempt, refused, require_root
from tests.support.served import served

SECRET = b"0123456789abcdef" * 2


@pytest.fixture(scope="module")
def pki(tmp_path_factory):
    return make_certificates(tmp_path_factory.mktemp("pki"))


async def log_in(lab, access=None, tls=None, secret=None, **settings):
    """Gives the name by which the target knows us."""
    async with (
        served(FolderStore(lab.pool), access, tls=tls) as target,
        Opener(Settings(**settings), secret=secret) as opener,
    ):
        await opener.session(target.address).ask(Op.LIST)
        (connection,) = target.connections
        return connection.title.partition(" at ")[0]


@pytest.mark.parametrize(
    ("theirs", "ours", "cure"),
    [
        (SECRET, SECRET + b"x", "check --secret-file and --name"),
        (SECRET, None, "add --secret-file"),
        (None, SECRET, "start it with --secret-file"),
    ],
)
async def test_both_sides_need_the_same_secret(lab, theirs, ours, cure):
    with pytest.raises(DeniedError, match=cure):
        await log_in(lab, Access(theirs), secret=ours)


async def test_a_target_that_lets_everyone_in_cannot_pass_for_ours(lab, monkeypatch):
    honest = Login.answer

    def echo_the_proof(login, frame):
        login.done = frame.op == Op.PROVE
        return bytes(frame.payload) if login.done else honest(login, frame)

    monkeypatch.setattr(Login, "answer", echo_the_proof)
    with pytest.raises(DeniedError, match="does not know the secret"):
        await log_in(lab, Access(b"a guess"), secret=SECRET)


async def test_tls_needs_no_client_certificate_but_takes_the_name_from_one(lab, pki):
    plain = server_context(*pki.server, None)
    assert await log_in(lab, tls=plain, tls_ca=pki.ca, name="claimed") == "claimed"
    cert, key = pki.client("web1")
    settings = {"tls_ca": pki.ca, "tls_cert": cert, "tls_key": key, "name": "claimed"}
    assert await log_in(lab, tls=server_context(*pki.server, pki.ca), **settings) == "web1"


async def test_each_tls_mismatch_is_explained(lab, pki):
    plain, strict = server_context(*pki.server, None), server_context(*pki.server, pki.ca)
    forged = dict(zip(("tls_cert", "tls_key"), pki.stranger.client("web1"), strict=True))
    for tls, settings, hint in [
        (None, {"tls_ca": pki.ca}, "was it started with --tls-cert"),
        (plain, {}, "use TLS"),
        (plain, {"tls_ca": pki.stranger.ca}, "not trusted"),
        (server_context(*pki.client("localhost"), None), {"tls_ca": pki.ca}, "not trusted"),
        (strict, {"tls_ca": pki.ca}, "client certificate"),
        (strict, {"tls_ca": pki.ca, **forged}, "client certificate"),
        (plain, {"tls_ca": pki.server.key}, "no certificate in PEM"),
        (strict, {"tls_ca": pki.ca, **forged, "tls_key": pki.server.key}, "not a matching pair"),
        (strict, forged, "add --tls-ca"),
    ]:
        with pytest.raises(BasslineError, match=hint):
            await log_in(lab, tls=tls, **settings)


async def test_a_certificate_that_the_access_file_lacks_is_told_so(lab, pki):
    (file := lab.dir / "access.toml").write_text("[initiators.web1]")
    cert, key = pki.client("web2")
    access, tls = Access.load(None, file, certified=True), server_context(*pki.server, pki.ca)
    with pytest.raises(DeniedError, match="does not list web2"):
        await log_in(lab, access, tls, tls_ca=pki.ca, tls_cert=cert, tls_key=key)


def test_real_daemons_use_tls_and_a_secret_and_never_show_it(lab, pki):
    model, secret, client = lab.volume("v", 3 << 20), lab.secret(), pki.client("web1")
    target = lab.target(
        *("--secret-file", secret, "--tls-client-ca", pki.ca),
        *("--tls-cert", pki.server.cert, "--tls-key", pki.server.key),
    )
    tls = "--tls-ca", pki.ca, "--tls-cert", client.cert, "--tls-key", client.key
    export = lab.export(target.uri("v"), *tls, env={"BASSLINE_SECRET_FILE": secret})
    with Client(export.uri) as nbd:
        nbd.write(0, nbd.read(0, len(model))[::-1])
        nbd.flush()
    assert (lab.pool / "v").read_bytes() == model[::-1]

    wrong = lab.secret()
    shown = refused("bassline", "volume", "list", target.uri(), *tls, "--secret-file", wrong)
    target.wait_for_log("web1 at .*refused")
    for daemon in (target, export):
        shown += daemon.log + Path(f"/proc/{daemon.pid}/cmdline").read_text()
    shown += str(export.status())
    assert secret.read_text() not in shown
    assert wrong.read_text() not in shown


def test_a_secret_or_insecure_allows_listening_beyond_loopback(lab):
    require_root()
    if attempt("unshare", "--net", "true").returncode:
        pytest.skip("needs a network namespace")
    serve = "unshare", "--net", "bassline-target", "serve", lab.pool, "--listen", "0.0.0.0"
    for permit in (["--insecure"], ["--secret-file", lab.secret()]):
        assert "listening on 0.0.0.0:13260" in lab.start(*serve, *permit).log
