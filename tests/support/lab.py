"""The real daemons, as child processes. They report readiness as they would to systemd."""

import itertools
import os
import random
import re
import secrets
import select
import signal
import socket
import subprocess
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import pytest

from bassline.initiator.host.control import ask_export
from tests.support.programs import attempt, environment, require, require_root, run

PATIENCE = 60


def eventually(condition):
    """Polls for what nothing announces, and gives the first true value."""
    deadline = time.monotonic() + PATIENCE
    while not (value := condition()):
        assert time.monotonic() < deadline, "it never came true"
        time.sleep(0.01)
    return value


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def uri_of(targets, name=""):
    """A source that names several targets, or whatever else has a `.port` on loopback."""
    return f"bass://{','.join(f'127.0.0.1:{target.port}' for target in targets)}/{name}"


class Daemon:
    """A child process whose output goes to a pipe that is read on demand."""

    def __init__(self, argv, env=None, **options):
        argv = [str(word) for word in argv]
        require(argv[0])
        self.process = subprocess.Popen(
            argv,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            env=environment(**env or {}),
            pipesize=1 << 20,
            **options,
        )
        self.pid = self.process.pid
        self._output = b""

    def _read(self, patience):
        pipe = self.process.stdout
        if pipe.closed or not select.select([pipe], [], [], patience)[0]:
            return False
        self._output += (more := os.read(pipe.fileno(), 1 << 20))
        return bool(more)

    @property
    def log(self):
        while self._read(0):
            pass
        return self._output.decode(errors="replace")

    def wait_for_log(self, pattern):
        while not (match := re.search(pattern, self.log)):
            assert self._read(PATIENCE), f"{pattern!r} never came:\n{self.log}"
        return match

    def signal(self, number):
        self.process.send_signal(number)

    def wait(self):
        return self.process.wait(PATIENCE)

    def stop(self):
        """Sends SIGTERM, and gives the exit status."""
        self.signal(signal.SIGTERM)
        return self.wait()

    def kill(self):
        self.process.kill()
        self.process.wait()

    def peak_rss(self):
        status = Path(f"/proc/{self.pid}/status").read_text()
        return int(re.search(r"VmHWM:\s*(\d+)", status)[1]) * 1024

    def close(self):
        self.kill()
        log = self.log
        self.process.stdout.close()
        assert "Traceback" not in log, log


class Lab(ExitStack):
    """A pool folder, and daemons that are killed at the end. A traceback in one fails the test."""

    def __init__(self, folder):
        super().__init__()
        self.dir = folder
        self.pool = folder / "pool"
        self.pool.mkdir()
        # pytest's own folders can be too deep for a socket's path.
        self._sockets = Path(self.enter_context(tempfile.TemporaryDirectory(prefix="lab")))
        self._numbers = itertools.count()

    def socket_path(self):
        return self._sockets / f"{next(self._numbers)}.sock"

    def volume(self, name, size, seed=0):
        """Puts random bytes in the pool, and gives them as a model."""
        model = bytearray(random.Random(seed).randbytes(size))
        (self.pool / name).write_bytes(model)
        return model

    def loop_device(self, content, sector=512):
        """A block device that holds `content`, until the end of the test."""
        require_root("/dev/loop-control")
        (file := self.dir / f"loop{next(self._numbers)}.img").write_bytes(content)
        device = run("losetup", "--find", "--show", "--sector-size", sector, file).strip()
        self.callback(run, "losetup", "--detach", device)
        return Path(device)

    def small_disk(self, size):
        """A folder with room for `size` bytes, until the end of the test."""
        require_root()
        (folder := self.dir / f"disk{next(self._numbers)}").mkdir()
        if attempt("mount", "-t", "tmpfs", "-o", f"size={size}", "lab", folder).returncode:
            pytest.skip("needs the right to mount")
        self.callback(run, "umount", "--lazy", folder)  # a loop device lets go in its own time
        return folder

    def secret(self, content=None):
        """A secret file, with a new secret unless one is given."""
        (path := self.dir / f"{next(self._numbers)}.secret").touch(0o600)
        path.write_text(content or secrets.token_hex(32))
        return path

    def spawn(self, *argv, **options):
        """Starts a process without waiting for it."""
        daemon = Daemon(argv, **options)
        self.callback(daemon.close)
        return daemon

    def start(self, *argv, env=None, **options):
        """Starts a daemon and waits for its READY=1."""
        notices = self.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
        notices.bind(bytes(path := self.socket_path()))
        daemon = self.spawn(*argv, env={**(env or {}), "NOTIFY_SOCKET": path}, **options)
        death = os.pidfd_open(daemon.pid)
        ready = select.select([notices, death], [], [], PATIENCE)[0]
        os.close(death)
        assert notices in ready, f"{argv} did not start:\n{daemon.log}"
        assert b"READY=1" in notices.recv(4096)
        return daemon

    def target(self, *arguments, port=0, pool=None, **options):
        """A target on loopback. `.uri(name)` names one of its volumes."""
        argv = "serve", pool or self.pool, "--listen", f"127.0.0.1:{port}", *arguments
        daemon = self.start("bassline-target", *argv, **options)
        daemon.port = int(daemon.wait_for_log(r"listening on \S+:(\d+)")[1])
        daemon.uri = lambda name="": f"bass://127.0.0.1:{daemon.port}/{name}"
        return daemon

    def export(self, source, *arguments, socket=None, **options):
        """An export on a Unix socket, with `.socket`, `.uri`, `.control` and `.status()`."""
        path, control = socket or self.socket_path(), self.socket_path()
        argv = "export", source, "--socket", path, "--control", control, *arguments
        daemon = self.start("bassline", *argv, **options)
        daemon.socket, daemon.control = path, control
        daemon.uri = f"nbd+unix:///?socket={path}"
        daemon.status = lambda: ask_export(control, "status", patience=PATIENCE)
        return daemon

    def mount(self, image, *arguments, cache=None, point=None, **options):
        """A mounted image, with `.point`, and `.unmount()`, which gives the exit status."""
        require_root("/dev/fuse")
        if point is None:
            (point := self.dir / f"mount{next(self._numbers)}").mkdir()
        self.callback(attempt, "umount", "--lazy", point)
        argv = "fs", "mount", image, point, "--cache-dir", cache or self.dir / "cache", *arguments
        daemon = self.start("bassline", *argv, **options)

        def unmount():
            run("umount", point)
            return daemon.wait()

        daemon.point, daemon.unmount = point, unmount
        return daemon
