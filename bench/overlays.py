"""A lower layer, and the servers that put a new writable layer on it."""

import shutil
import sys
import tempfile
from pathlib import Path
from typing import Self

import uvloop

from bassline.initiator.disks.opener import Opener
from bassline.initiator.disks.settings import Settings
from bassline.initiator.formats.overlay.opening import create_overlay
from bassline.initiator.source import Source, parse_source
from bench.peers import BASSLINE, Stack
from bench.rig import Rig, execute, free_port
from bench.slow_target import DELAY_MS

QCOW2 = "qemu-nbd, qcow2"
EXTENDED = "qemu-nbd, extended L2"
COW = "nbdkit cow"
RIVALS = QCOW2, EXTENDED, COW


class Lower:
    """A raw file. If it is `served`, each contender reaches it through its own back end."""

    def __init__(self, rig: Rig, file: Path, *, served: bool = False, slow: bool = False) -> None:
        self.size = file.stat().st_size
        self.source = self.backing = str(file)
        self.plugin = "file", f"file={file}"
        if not served:
            return
        target = [sys.executable, "-m", "bench.slow_target"] if slow else ["bassline-target"]
        address = f"127.0.0.1:{(port := free_port())}"
        rig.start(*target, "serve", file.parent, "--listen", address, on=port)
        self.source = f"bass://{address}/{file.name}"

        plugin = ["--filter=delay", *self.plugin, f"rdelay={DELAY_MS}ms"] if slow else self.plugin
        port = free_port()
        rig.start("nbdkit", "-f", "-r", "-i", "127.0.0.1", "-p", port, *plugin, on=port)
        self.backing = f"nbd://127.0.0.1:{port}"
        self.plugin = "nbd", f"uri={self.backing}"


def create(upper: Source, lower: str) -> None:
    async def work() -> None:
        async with Opener(Settings()) as opener:
            await create_overlay(opener, upper, parse_source(lower))

    uvloop.run(work())


class Served(Stack):
    """One server, for as long as a `with` lasts. `argv` ends in the flag for its socket."""

    def __init__(self, rig: Rig, size: int, *argv: object) -> None:
        path = rig.socket_path()
        self.size, self.uris = size, [f"nbd+unix:///?socket={path}"]
        self._backs, self._fronts = [], [rig.start(*argv, path, on=path)]

    def wire_bytes(self) -> int:
        return 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._fronts[0].kill()


class Layered(Served):
    """A contender with a new, empty upper layer in a local file."""

    def __init__(self, rig: Rig, name: str, lower: Lower, cache: int) -> None:
        self._folder = folder = Path(tempfile.mkdtemp(dir=rig.dir))
        argv: tuple[object, ...]
        if name == BASSLINE:
            create(upper := folder / "upper.bcow", lower.source)
            argv = "bassline", "export", upper, "--cache-size", cache, "--socket"
        elif name == COW:
            # With its default of 64 KiB blocks, each small write would copy sixteen pages.
            cow = "--filter=cow", *lower.plugin, "cow-block-size=4096"
            argv = "env", f"TMPDIR={folder}", "nbdkit", "-f", *cow, "-U"
        else:
            options = "-o", f"extended_l2={'on' if name == EXTENDED else 'off'}"
            backing, upper = ("-F", "raw", "-b", lower.backing), folder / "upper.qcow2"
            execute("qemu-img", "create", "-f", "qcow2", *options, *backing, upper)
            argv = "qemu-nbd", "--format=qcow2", "--persistent", "--shared=0", upper, "--socket"
        super().__init__(rig, lower.size, *argv)

    def __exit__(self, *_: object) -> None:
        super().__exit__()
        shutil.rmtree(self._folder)
