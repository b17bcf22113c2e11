r"""The life of an attached disk.

    connected --link dies--> waiting --a worthy export answers--> connected
                                \--an unworthy one, or none in time--> failed, for good

While it waits the kernel holds requests back. A failed disk is disconnected, so every request
fails, flushes too. The keeper carries no data: if it is killed, the disk works until the link dies.
"""

import logging
import select
import signal
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path

from bassline.common.daemon import notify
from bassline.common.errors import (
    BasslineError,
    FencedError,
    InvalidError,
    LinkError,
    NotFoundError,
    StorageError,
)
from bassline.common.sizes import format_size
from bassline.initiator.host.attach.endpoint import Endpoint, Terms, negotiate
from bassline.initiator.host.attach.host import Disk, claim, find_driver, require_host
from bassline.initiator.host.attach.netlink import Driver
from bassline.initiator.host.attach.private import PrivateExport, stop_orphan
from bassline.initiator.host.attach.succession import Succession

log = logging.getLogger(__name__)

_TICK_SECONDS = 0.2
# The kernel's own time-out is for when the keeper is gone, so it must come later than ours.
_KERNEL_MARGIN_SECONDS = 30
# The kernel sends a dead connection's unanswered requests again only when their timer fires. This
# shortens that timer alone; nbd-client's -timeout would also drop a connection that is just slow.
_RESEND_MS = 5000


@dataclass(frozen=True, kw_only=True)
class Plan:
    export: Endpoint | list[str]
    """One that is running, or the arguments with which to run one."""
    control: Path | None
    force: bool
    disk: Disk | None
    sector_size: int
    restart_timeout: int


def attach(plan: Plan, on_ready: Callable[[Disk, Terms, Path | None], None]) -> None:
    """Returns once the disk has been detached, and raises if it has failed."""
    require_host()
    driver = find_driver()
    with ExitStack() as stack:
        disk = stack.enter_context(claim(plan.disk))
        private = succession = None
        if isinstance(plan.export, Endpoint):
            endpoint, control = plan.export, plan.control
        else:
            stop_orphan(disk.folder)
            private = PrivateExport(disk.folder, plan.export)
            private.start(force=plan.force)
            stack.callback(private.stop)
            endpoint, control = private.endpoint, private.control
        if control is not None:
            succession = Succession(endpoint, control)
            stack.callback(succession.close)
        keeper = _Keeper(plan, driver, disk, succession, private)
        on_ready(disk, keeper.connect(endpoint), control)
        notify("READY=1")
        keeper.keep()


def detach(disk: Disk, *, force: bool) -> None:
    """Returns once an export that was run for the disk has let go of its volume."""
    require_host()
    if attached := disk.connector:
        disk.release(flush=not force)
    while disk.folder.exists() and disk.connector in (None, attached):  # else it has a new user
        with disk.locked() as ours:
            if ours:
                stop_orphan(disk.folder)
            if ours or not attached:
                break
        time.sleep(_TICK_SECONDS / 4)
    if not attached:
        history = f"; its last log is {path}" if (path := disk.folder / "log").exists() else ""
        raise NotFoundError(f"{disk} is not attached{history}")


class _Keeper:
    def __init__(
        self,
        plan: Plan,
        driver: Driver,
        disk: Disk,
        succession: Succession | None,
        private: PrivateExport | None,
    ) -> None:
        self._plan, self._driver, self._disk = plan, driver, disk
        self._succession, self._private = succession, private
        self._size = 0
        self._leaving: threading.Thread | None = None

    def connect(self, endpoint: Endpoint) -> Terms:
        probe, terms = negotiate(endpoint)
        probe.close()
        if terms.size < (sector := self._plan.sector_size):
            raise InvalidError(f"{terms.size} bytes do not fill a {sector}-byte sector; resize it")
        self._driver.dead_links()  # of the disk's last user
        self._disk.connect(endpoint, sector)
        self._connector = self._disk.connector
        try:
            if self._succession is not None:
                self._succession.confirm()
                patience = self._plan.restart_timeout + _KERNEL_MARGIN_SECONDS
                self._driver.set_patience(self._disk.number, patience)
                with suppress(OSError):  # in a read-only /sys it stays at 30 s
                    (self._disk.sysfs / "queue/io_timeout").write_text(str(_RESEND_MS))
            self._resize(terms.size)
        except BaseException:
            self._disk.disconnect()
            raise
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
            if signal.getsignal(number) != signal.SIG_IGN or number == signal.SIGTERM:
                signal.signal(number, self._on_signal)
        return terms._replace(size=terms.size // sector * sector)

    def keep(self) -> None:
        try:
            while self._is_ours():
                select.select([self._driver], [], [], _TICK_SECONDS)
                if self._disk.number in self._driver.dead_links():
                    self._recover()
                elif self._succession is not None:
                    self._follow_growth(self._succession)
        except BasslineError as error:
            if self._is_ours():
                self._disk.disconnect()
                raise StorageError(
                    f"{self._disk} has failed: {error}; unmount it, attach again and check it"
                ) from error
        log.info("%s is detached", self._disk)

    def _is_ours(self) -> bool:
        return self._connector is not None and self._disk.connector == self._connector

    def _recover(self) -> None:
        if self._succession is None:
            raise FencedError("its export hung up, and without --control no restart can be trusted")
        timeout = self._plan.restart_timeout
        log.warning("%s has lost its export; requests wait up to %d s", self._disk, timeout)
        deadline = time.monotonic() + timeout
        while self._is_ours():
            try:
                with self._succession.reconnect() as connection:
                    if self._is_ours():
                        self._driver.replace_connection(self._disk.number, connection)
                        log.info("%s is connected again", self._disk)
                return
            except LinkError as error:
                if time.monotonic() > deadline:
                    raise StorageError(f"its export has been away for {timeout} s") from error
            if self._private is not None and self._succession.watch.ended:
                self._private.revive()
            time.sleep(_TICK_SECONDS)

    def _follow_growth(self, succession: Succession) -> None:
        succession.watch.catch_up()
        if not succession.watch.ended and (size := succession.watch.latest.size) > self._size:
            self._resize(size)
            log.info("%s now has %s", self._disk, format_size(size))

    def _resize(self, size: int) -> None:
        if tail := size % self._plan.sector_size:
            log.warning(
                "%s cannot reach the last %d bytes; resize the volume to a multiple of %d",
                self._disk,
                tail,
                self._plan.sector_size,
            )
        self._driver.set_size(self._disk.number, size - tail)
        self._size = size

    def _on_signal(self, *_: object) -> None:
        """In a thread, since the flush may have to wait for a reconnection."""
        if self._leaving is None:
            self._leaving = threading.Thread(target=self._leave, daemon=True)
            self._leaving.start()

    def _leave(self) -> None:
        notify("STOPPING=1")
        obstacle = None
        while self._is_ours():
            try:
                self._disk.release()
                return
            except BasslineError as error:
                if obstacle != (obstacle := str(error)):
                    log.warning("waiting to detach: %s", error)
            time.sleep(1)
