"""An export that serves only one attached disk, in a child process."""

import logging
import os
import select
import signal
import socket
import struct
import subprocess
import sys
import threading
import time
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path

from bassline.common.errors import BasslineError, LinkError
from bassline.initiator.disks.settings import Settings
from bassline.initiator.formats.suffixes import Format
from bassline.initiator.host.attach.endpoint import Endpoint, negotiate
from bassline.initiator.source import Source

log = logging.getLogger(__name__)

_CONTROL = "control.sock"
# struct ucred: pid, uid, gid
_CREDENTIALS = struct.Struct("iII")


def export_arguments(
    source: Source, settings: Settings, format: Format | None, read_only: bool
) -> list[str]:
    """They mean the same from any working folder."""
    arguments = [] if settings.digests else ["--no-digests"]
    chosen = asdict(settings) | {"keepalive": settings.chosen_keepalive}
    for key, value in {**chosen, "format": format, "read_only": read_only}.items():
        option = "--" + key.replace("_", "-")
        if value is True:
            arguments.append(option)
        elif value is not None and value is not False:
            arguments.append(f"{option}={value.absolute() if isinstance(value, Path) else value}")
    return [*arguments, str(source.absolute() if isinstance(source, Path) else source)]


class PrivateExport:
    def __init__(self, folder: Path, arguments: list[str]) -> None:
        self.endpoint, self.control = Endpoint(folder / "nbd.sock"), folder / _CONTROL
        self._argv = [sys.executable, "-P", "-m", "bassline.initiator", "export", *arguments]
        self._argv += [f"--socket={self.endpoint.where}", f"--control={self.control}"]
        self._last_line, self._relaying = "", False

    def start(self, *, force: bool) -> None:
        """Returns when it serves, or raises what it said instead."""
        self._spawn(["--force"] if force else [])
        try:
            while not self._is_serving():
                if self._child.poll() is not None:
                    self._relay.join()
                    raise BasslineError(self._last_line or "the export ended as it was starting")
                time.sleep(0.02)
        except BaseException:
            self._child.terminate()
            raise
        self._relaying = True

    def revive(self) -> None:
        """Never with --force: whoever has taken the volume meanwhile keeps it."""
        if self._child.poll() is not None:
            self._spawn([])

    def stop(self) -> None:
        self._child.terminate()
        self._child.wait()
        self._relay.join()

    def _is_serving(self) -> bool:
        with suppress(LinkError), negotiate(self.endpoint)[0] as connection:
            return _peer(connection) == self._child.pid
        return False

    def _spawn(self, more: list[str]) -> None:
        self._child = subprocess.Popen(
            [*self._argv, *more],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            cwd="/",
            env={key: value for key, value in os.environ.items() if key != "NOTIFY_SOCKET"},
            start_new_session=True,  # Ctrl-C must leave it running while we flush
        )
        self._relay = threading.Thread(target=self._relay_log, args=[self._child], daemon=True)
        self._relay.start()

    def _relay_log(self, child: subprocess.Popen[bytes]) -> None:
        assert child.stderr is not None
        with child.stderr as lines:
            for line in lines:
                text = line.decode(errors="replace").rstrip()
                self._last_line = text.partition("bassline: ")[2] or text
                if self._relaying or self._last_line.startswith("warning: "):
                    log.info("%s", self._last_line)


def stop_orphan(folder: Path) -> None:
    """Stops an export that has outlived the `bassline attach` that started it."""
    with suppress(OSError), socket.socket(socket.AF_UNIX) as channel:
        channel.connect(bytes(folder / _CONTROL))
        with open(os.pidfd_open(_peer(channel)), "rb", buffering=0) as process:
            signal.pidfd_send_signal(process.fileno(), signal.SIGTERM)
            select.select([process], [], [])


def _peer(connection: socket.socket) -> int:
    credentials = connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
    return int(_CREDENTIALS.unpack(credentials)[0])
