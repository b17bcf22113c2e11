"""Serves a folder on loopback, with ranges and sendfile: python -m bench.web_server FOLDER PORT"""

import sys

from aiohttp import web

if __name__ == "__main__":
    application = web.Application()
    application.router.add_static("/", sys.argv[1])
    web.run_app(application, host="127.0.0.1", port=int(sys.argv[2]), access_log=None)
