import asyncio
import logging
import os
import random

import pytest
from aiohttp import web

from bassline.common.eager import detach
from bassline.common.errors import (
    BasslineError,
    DeniedError,
    FencedError,
    InvalidError,
    StorageError,
)
from bassline.common.tls import server_context
from bassline.initiator.disks.settings import Settings
from bassline.initiator.remote.web import WebFile
from tests.support.certificates import make_certificates
from tests.support.web import WebServer, answer

CONTENT = random.Random(1).randbytes(300_000)


@pytest.fixture
async def server(tmp_path):
    (tmp_path / "file").write_bytes(CONTENT)
    async with WebServer(tmp_path) as server:
        yield server


async def opened(url, **settings):
    return await WebFile.open(url, Settings(**settings))


async def until_logged(caplog, text):
    while text not in caplog.text:
        await asyncio.sleep(0.001)


async def test_any_range_is_read_without_a_task_on_one_connection(server):
    async with await opened(server.url("file")) as file:
        assert file.size == len(CONTENT)
        for offset, length in (5, 100), (0, 300_000), (299_999, 1), (4000, 200):
            assert await detach(file.read(offset, length)) == CONTENT[offset : offset + length]
        assert len(server.requests) == 4  # the first range came with the opening
        assert len({request.protocol for request in server.requests}) == 1


async def test_a_redirect_is_followed_but_the_password_stays_behind(server, tmp_path):
    async with WebServer(tmp_path) as front:
        front.faults = [answer(307, Location=server.url("file"))] * 2
        async with await opened(front.url("other", "me:hunter2@")) as file:
            assert await file.read(9000, 10) == CONTENT[9000:9010]
    assert [request.headers["Authorization"][:5] for request in front.requests] == ["Basic"] * 2
    assert not any("Authorization" in request.headers for request in server.requests)


async def test_a_private_ca_is_trusted_only_when_named_and_tls_is_never_dropped(server, tmp_path):
    authority = make_certificates(tmp_path / "certificates")
    async with WebServer(tmp_path, server_context(*authority.server, None).current()) as secure:
        for ca in None, authority.stranger.ca:
            with pytest.raises(DeniedError, match="--tls-ca"):
                await opened(secure.url("file"), tls_ca=ca)
        async with await opened(secure.url("file"), tls_ca=authority.ca) as file:
            assert await file.read(9000, 10) == CONTENT[9000:9010]
            secure.faults = [answer(302, Location=server.url("file"))]
            with pytest.raises(DeniedError, match="without TLS"):
                await file.read(9000, 10)


async def test_a_restart_is_a_pause_and_secrets_stay_out_of_the_log(server, caplog):
    caplog.set_level(logging.INFO, "bassline")
    async with await opened(server.url("file?token=hunter2", "me:hunter2@")) as file:
        await server.stop()
        reading = detach(file.read(9000, 10))
        await until_logged(caplog, "trying again")
        await server.start()
        assert await reading == CONTENT[9000:9010]
        assert file.figures()["reconnects"] == 1
    assert "is back" in caplog.text
    assert "hunter2" not in caplog.text + file.name


async def test_busy_answers_cut_bodies_and_short_ranges_are_made_good(server):
    async with await opened(server.url("file")) as file:
        status = os.stat(server._folder / "file")
        tag = f'"{status.st_mtime_ns:x}-{status.st_size:x}"'

        async def cut(request):
            headers = {"Content-Range": "bytes 9000-9099/300000", "Content-Length": "100"}
            reply = web.StreamResponse(status=206, headers={**headers, "ETag": tag})
            await reply.prepare(request)
            await reply.write(b"x" * 50)
            request.transport.close()
            return reply

        short = answer(206, CONTENT[9000:9010], Content_Range="bytes 9000-9009/300000", ETag=tag)
        server.faults = [answer(503), cut, short]
        assert await file.read(9000, 100) == CONTENT[9000:9100]
        assert server.requests[-1].headers["Range"] == "bytes=9010-9099"


async def test_a_server_that_stays_away_fails_the_read_after_the_time_out(server):
    async with await opened(server.url("file"), timeout=0.05) as file:
        server.faults = [answer(503)] * 100
        with pytest.raises(StorageError, match="503, still after"):
            await file.read(9000, 10)


async def test_a_file_that_is_replaced_is_noticed(server, tmp_path):
    async with await opened(server.url("file")) as file:
        (tmp_path / "file").write_bytes(CONTENT[::-1])
        os.utime(tmp_path / "file", (1, 1))
        with pytest.raises(FencedError, match="has changed"):
            await file.read(9000, 10)


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        (answer(200, CONTENT), "does not answer range requests"),
        (answer(206, b"x", Content_Range="bytes 1-1/9"), "does not answer range requests"),
        (answer(206, b"x", Content_Range="bytes 0-0/*"), "does not answer range requests"),
        (answer(416), "is empty"),
        (answer(404), "no such file"),
        (answer(401), "check the credentials"),
        (answer(302, Location="/file?token=hunter2"), "redirects have no end"),
        (answer(302, Location="ftp://me:hunter2@127.0.0.1/"), "cannot be used"),
    ],
)
async def test_a_refusal_names_its_cause_and_no_secret(server, fault, words):
    server.faults = [fault] * 20
    with pytest.raises(BasslineError, match=words) as caught:
        await opened(server.url("file?token=hunter2", "me:hunter2@"))
    assert "hunter2" not in str(caught.value)


@pytest.mark.parametrize("url", ["http:", "https:///file", "http://me:hunter/2@127.0.0.1/file"])
async def test_what_is_no_url_is_refused_without_being_repeated(url):
    with pytest.raises(InvalidError, match=r"^that is not a URL"):
        await opened(url)
