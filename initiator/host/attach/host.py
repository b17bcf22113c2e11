"""This host's /dev/nbdN: what they need, claiming one, and nbd-client."""

import errno
import fcntl
import itertools
import os
import re
import shutil
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple, Self

from bassline.common.errors import (
    BusyError,
    DeniedError,
    InvalidError,
    NotFoundError,
    StorageError,
    quoted,
    reason,
    trying_to,
)
from bassline.initiator.host.attach.endpoint import Endpoint
from bassline.initiator.host.attach.netlink import Driver

_CAP_SYS_ADMIN = 21
# udev opens a disk for a moment after each change.
_PROBE_SECONDS = 2.0


def require_host() -> None:
    if _find_client() is None:
        raise NotFoundError("nbd-client is missing; install it: apt-get install nbd-client")
    capabilities = re.findall(r"CapEff:\s*(\w+)", Path("/proc/self/status").read_text())
    if not int(capabilities[0], 16) >> _CAP_SYS_ADMIN & 1:
        raise DeniedError("only root (CAP_SYS_ADMIN) can set up a block device; use sudo")


def find_driver() -> Driver:
    try:
        return Driver()
    except FileNotFoundError:
        if Path("/sys/module/nbd").exists():
            raise NotFoundError(
                "the nbd driver answers only in the host's network namespace; attach from there"
            ) from None
        raise NotFoundError("the kernel has no nbd module loaded; run `modprobe nbd`") from None


def _find_client() -> str | None:
    return shutil.which("nbd-client", path=f"{os.environ.get('PATH', '')}:/usr/sbin:/sbin")


class Disk(NamedTuple):
    number: int

    @classmethod
    def parse(cls, text: str) -> Self:
        path = os.path.realpath(text) if "/" in text else f"/dev/{text}"
        if not (match := re.fullmatch(r"/dev/nbd([0-9]{1,5})", path)):
            raise InvalidError(f"{text!r} is not an NBD device; write /dev/nbd0 or the like")
        return cls(int(match[1]))

    def __str__(self) -> str:
        return f"/dev/nbd{self.number}"

    @property
    def sysfs(self) -> Path:
        return Path(f"/sys/block/nbd{self.number}")

    @property
    def folder(self) -> Path:
        """For the claim, the log, and the sockets of an export that serves only this disk."""
        return Path(f"/run/bassline/attach/nbd{self.number}")

    @property
    def connector(self) -> str | None:
        """The process that connected it. It tells one attachment from the next."""
        try:
            return (self.sysfs / "pid").read_text()
        except OSError:
            return None

    def connect(self, endpoint: Endpoint, sector_size: int) -> None:
        where = endpoint.where
        address = ["-unix", where] if isinstance(where, Path) else where
        name = ["-name", endpoint.name] if endpoint.name else []
        self._run_client("connect", *address, self, *name, "-block-size", sector_size)

    def disconnect(self) -> None:
        """Requests that are waiting fail, and so do all later ones."""
        self._run_client("disconnect", "-d", self)

    def _run_client(self, verb: str, *arguments: object) -> None:
        argv = [_find_client() or "nbd-client", *map(str, arguments)]
        done = subprocess.run(argv, stdin=subprocess.DEVNULL, capture_output=True)
        if done.returncode:
            said = " ".join(done.stderr.decode(errors="replace").replace("Exiting.", "").split())
            raise StorageError(f"nbd-client cannot {verb} {self}: {said}")

    def release(self, *, flush: bool = True) -> None:
        """Flushes and disconnects, unless it is in use."""
        deadline = time.monotonic() + _PROBE_SECONDS
        with self._exclusively() as fd:
            while user := self._find_user():
                if time.monotonic() > deadline:
                    raise BusyError(f"{self} is open in {user}; stop that first")
                time.sleep(0.1)
            try:
                if flush:
                    os.fsync(fd)
            except OSError as error:
                raise StorageError(
                    f"cannot flush {self}: {reason(error)}; it stays attached, "
                    f"and `bassline detach --force {quoted(self)}` gives up its unflushed writes"
                ) from error
            self.disconnect()

    @contextmanager
    def _exclusively(self) -> Iterator[int]:
        """O_EXCL fails on a disk with a mount in any namespace, and keeps new mounts out."""
        with trying_to(f"open {self}"):
            try:
                fd = os.open(str(self), os.O_RDONLY | os.O_EXCL)
            except OSError as error:
                if error.errno != errno.EBUSY:
                    raise
                mounts = Path("/proc/self/mounts").read_text(errors="replace")
                if mount := re.search(rf"^{self}(?:p\d+)? (\S+)", mounts, re.MULTILINE):
                    raise BusyError(f"{self} is mounted on {mount[1]}; unmount it first") from None
                raise BusyError(
                    f"{self} is held by a container's mount, swap, LVM or the like; stop that first"
                ) from None
        try:
            yield fd
        finally:
            os.close(fd)

    def _find_user(self) -> str | None:
        for process in Path("/proc").glob("[0-9]*"):
            with suppress(OSError):
                for link in (process / "fd").iterdir() if process.name != str(os.getpid()) else ():
                    with suppress(OSError):
                        if re.fullmatch(rf"{self}(p\d+)?", os.readlink(link)):
                            return f"{(process / 'comm').read_text().strip()} (pid {process.name})"
        return None

    @contextmanager
    def locked(self) -> Iterator[bool]:
        """Whether we got the lock that is held for as long as an attachment is looked after."""
        with trying_to(f"use {self.folder}"):
            self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            lock = (self.folder / "lock").open("w")
        with lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                ours = True
            except BlockingIOError:
                ours = False
            yield ours


@contextmanager
def claim(wanted: Disk | None) -> Iterator[Disk]:
    """That disk, or the first free one. The kernel makes more as they are asked for."""
    for disk in map(Disk, itertools.count()) if wanted is None else [wanted]:
        with disk.locked() as ours:
            if ours and disk.connector is None:
                yield disk
                return
    raise BusyError(f"{wanted} is in use; detach it, or name no device to get a free one")
