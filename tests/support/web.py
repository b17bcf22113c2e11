"""An HTTP(S) server on loopback, on the test's own loop, which can be told to misbehave."""

from aiohttp import web


class WebServer:
    """Serves a folder. Each of `faults` answers one request instead; `requests` has them all."""

    def __init__(self, folder, tls=None):
        self._folder, self._tls = folder, tls
        self.port, self.faults, self.requests = 0, [], []

    def url(self, name, user=""):
        return f"{'https' if self._tls else 'http'}://{user}127.0.0.1:{self.port}/{name}"

    async def _answer(self, request):
        self.requests.append(request)
        if self.faults:
            return await self.faults.pop(0)(request)
        return web.FileResponse(self._folder / request.path[1:])

    async def start(self):
        self._runner = web.ServerRunner(web.Server(self._answer), shutdown_timeout=0.01)
        await self._runner.setup()
        await web.TCPSite(self._runner, "127.0.0.1", self.port, ssl_context=self._tls).start()
        self.port = self._runner.addresses[0][1]
        return self

    async def stop(self, *_):
        await self._runner.cleanup()

    __aenter__, __aexit__ = start, stop


def answer(status, body=b"", **headers):
    """A fault. Underscores in a header's name stand for hyphens."""

    async def fault(request):
        named = {name.replace("_", "-"): value for name, value in headers.items()}
        return web.Response(status=status, body=body, headers=named)

    return fault
