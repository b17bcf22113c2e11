"""A file on an HTTP(S) server as a read-only Device, through range requests (RFC 9110).

- Every reply must be of the file that was opened: the same length, and the same entity tag or
  date if it has one. Only replies from one host are compared, as mirrors number their own tags.
- What may pass (a lost connection, a stall, a busy server) is tried again until the time-out.
- A URL's user, password and query can be secrets, and so can a redirect's. No message has them,
  which is why aiohttp's own messages are never passed on.
"""

import asyncio
import logging
import random
import re
import ssl
import time
from typing import Protocol, Self

import aiohttp
from yarl import URL

from bassline.common.device import Figures, SimpleDevice
from bassline.common.errors import (
    BasslineError,
    DeniedError,
    FencedError,
    InvalidError,
    LinkError,
    NotFoundError,
    StorageError,
    UnsupportedError,
    one_line,
    reason,
)
from bassline.common.limits import INITIATOR_PATIENCE
from bassline.common.segments import Buffer
from bassline.initiator.remote.credentials import TlsSettings, read_tls

log = logging.getLogger(__name__)

_CONNECTIONS = 8
_FIRST_PAUSE, _LONGEST_PAUSE = 0.02, 1.0
_PASSING = {408, 429, 500, 502, 503, 504}
_RANGE = re.compile(r"bytes (\d{1,19})-(\d{1,19})/(\d{1,19})", re.IGNORECASE)
# Opening asks for this much, which saves a round trip for a file's header.
_HEAD = 4096


class WebSettings(TlsSettings, Protocol):
    """Those of an initiator's settings that apply to a web server."""

    @property
    def timeout(self) -> float: ...
    @property
    def keepalive(self) -> float: ...


class WebFile(SimpleDevice):
    def __init__(self, url: URL, settings: WebSettings) -> None:
        super().__init__(str(url.with_user(None).with_query(None)), 0, read_only=True)
        self._url, self._timeout = url, settings.timeout
        self._tls = read_tls(settings)
        stall = settings.keepalive * INITIATOR_PATIENCE
        self._session = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(limit=_CONNECTIONS),
            timeout=aiohttp.ClientTimeout(sock_connect=stall, sock_read=stall),
            headers={"Accept-Encoding": "identity", "User-Agent": "bassline"},
            auto_decompress=False,
            trust_env=False,
        )
        self._versions: dict[URL, str | None] = {}
        self._head = b""
        self._lost = False
        self._received = self._reconnects = 0

    @classmethod
    async def open(cls, text: str, settings: WebSettings) -> Self:
        """A server that is down now fails this at once, as it may be a slip of the pen."""
        try:
            url = URL(text.strip())
        except ValueError:
            url = URL()
        if not url.host:
            raise InvalidError("that is not a URL; write https://HOST[:PORT]/PATH")
        file = cls(url, settings)
        try:
            file._head = await file._ask(0, _HEAD)
        except BaseException:
            await file.abandon()
            raise
        return file

    def figures(self) -> Figures:
        return {"wire_received_bytes": self._received, "reconnects": self._reconnects}

    async def _read(self, offset: int, length: int) -> Buffer:
        if head := self._head:
            self._head = b""  # once only, so that whoever finds it damaged can ask again
            if offset + length <= len(head):
                return head[offset : offset + length]
        # aiohttp's time-outs need a current task, which a Device method may lack.
        return await asyncio.ensure_future(self._insist(offset, length))

    async def _insist(self, offset: int, length: int) -> bytes:
        parts: list[bytes] = []
        pause, deadline = _FIRST_PAUSE, time.monotonic() + self._timeout
        while length:
            self._check(offset, length)
            try:
                parts.append(part := await self._ask(offset, length))
            except LinkError as error:
                if not self._lost and not self.closed:
                    self._lost = True
                    log.warning("%s; trying again", error)
                if time.monotonic() > deadline:
                    raise StorageError(f"{error}, still after {self._timeout:g} s") from None
                await asyncio.sleep(pause * random.uniform(0.5, 1))
                pause = min(pause * 2, _LONGEST_PAUSE)
                continue
            if self._lost:
                self._lost = False
                self._reconnects += 1
                log.info("%s is back", self.name)
            offset, length = offset + len(part), length - len(part)
            deadline = time.monotonic() + self._timeout
        return b"".join(parts)

    async def _ask(self, offset: int, length: int) -> bytes:
        """From one to `length` bytes. A LinkError is worth another try."""
        wanted = {"Range": f"bytes={offset}-{offset + length - 1}"}
        try:
            tls = self._tls.current() if self._tls else None
            async with self._session.get(self._url, headers=wanted, ssl=tls or True) as reply:
                data = await reply.content.readexactly(self._judge(reply, offset, length))
                await reply.content.read(1)  # to its end, or the connection would not be kept
        except (aiohttp.ClientError, OSError, EOFError, ValueError) as error:
            raise self._explain(error) from None
        self._received += len(data)
        return data

    def _judge(self, reply: aiohttp.ClientResponse, offset: int, length: int) -> int:
        """The length of a good reply."""
        if self._url.scheme == "https" and reply.url.scheme != "https":
            raise DeniedError(
                f"{self.name} redirects to a URL without TLS; name that if it is safe"
            )
        if reply.status != 206:
            raise self._refusal(reply)
        found = _RANGE.fullmatch(reply.headers.get("Content-Range", ""))
        if not found or reply.headers.get("Content-Encoding", "identity") != "identity":
            raise self._no_ranges()
        first, last, size = map(int, found.groups())
        version = reply.headers.get("ETag") or reply.headers.get("Last-Modified")
        known = self._versions.setdefault(reply.url.origin(), version)
        self.size = self.size or size
        if (size, version) != (self.size, known):
            raise self._changed()
        if not offset == first <= last < min(offset + length, size):
            raise self._no_ranges()
        return last - first + 1

    def _refusal(self, reply: aiohttp.ClientResponse) -> BasslineError:
        status = reply.status
        answer = f"cannot read {self.name}: the server answers {status}"
        if status == 416 or (status == 200 and reply.content_length == 0):
            return self._changed() if self.size else InvalidError(f"{self.name} is empty")
        if status == 200:
            return self._no_ranges()
        if status in (401, 403, 407):
            return DeniedError(f"{answer}; check the credentials in the URL")
        if status in (404, 410):
            return NotFoundError(f"{answer}, no such file")
        return LinkError(answer) if status in _PASSING else StorageError(answer)

    def _explain(self, error: Exception) -> BasslineError:
        attempt = f"cannot read {self.name}"
        if isinstance(error, aiohttp.ClientConnectorCertificateError):
            why = one_line(getattr(error.certificate_error, "verify_message", "refused"))
            return DeniedError(f"{attempt}: its certificate: {why}; name its CA with --tls-ca")
        if isinstance(error, aiohttp.TooManyRedirects):
            return InvalidError(f"{attempt}: its redirects have no end")
        if isinstance(error, aiohttp.RedirectClientError | ValueError):
            return InvalidError(f"{attempt}: it is, or redirects to, a URL that cannot be used")
        if isinstance(error, aiohttp.ClientConnectorError):
            cause = error.os_error
            why = "the TLS handshake failed" if isinstance(cause, ssl.SSLError) else reason(cause)
        elif isinstance(error, TimeoutError):
            why = "the server is silent"
        elif isinstance(error, aiohttp.ClientResponseError):
            why = "the answer is not HTTP"
        else:
            why = "the connection was cut"
        return LinkError(f"{attempt}: {why}")

    def _no_ranges(self) -> BasslineError:
        return UnsupportedError(
            f"the server of {self.name} does not answer range requests; "
            "use one that does, or download the file"
        )

    def _changed(self) -> BasslineError:
        return FencedError(f"{self.name} has changed since it was opened; open it afresh")

    async def _release(self) -> None:
        await asyncio.ensure_future(self._session.close())
