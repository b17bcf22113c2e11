"""kill -9 at a chosen system call, and a real ext4 that can lose power."""

import ctypes
import fcntl
import os
import signal
import struct
import traceback
from pathlib import Path
from queue import SimpleQueue

from bassline.common.disk import threads
from bassline.common.limits import MIB
from tests.support.lab import eventually
from tests.support.programs import require_root, run

_SHUTDOWN, _LOG_FLUSH, _NO_LOG_FLUSH = 0x8004587D, 1, 2
_libc = ctypes.CDLL(None, use_errno=True)


class Crasher:
    def __init__(self, folder):
        library, source = folder / "crashing.so", Path(__file__).with_suffix(".c")
        run("cc", "-shared", "-fPIC", "-Wall", "-Wextra", "-Werror", "-o", library, source)
        self._crash_at = ctypes.CFUNCTYPE(ctypes.c_bool, ctypes.c_long)(
            ("crash_at", ctypes.CDLL(library))
        )

    def kills(self, job, nth):
        """Runs `job` in a child, up to its nth call that changes anything. False if it ends."""
        if not (child := os.fork()):
            try:
                # The parent's threads are gone.
                threads._idle.clear()
                threads._calls = SimpleQueue()
                assert self._crash_at(nth), "this needs seccomp's user notifications"
                job()
                os._exit(0)
            except BaseException:
                traceback.print_exc()
            finally:
                os._exit(1)
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        assert status in (0, -signal.SIGKILL), "the job failed"
        return bool(status)


class Ext4:
    """At `root`, without the options by which ext4 covers for programs that forget to sync."""

    def __init__(self, lab):
        require_root("/dev/loop-control")
        lab.callback(os.close, memory := os.memfd_create("ext4"))
        os.ftruncate(memory, 32 * MIB)
        file = f"/proc/{os.getpid()}/fd/{memory}"
        run("mkfs.ext4", "-q", "-b", 4096, "-I", 256, file)
        self._device = run("losetup", "--find", "--show", file).strip()
        lab.callback(run, "losetup", "--detach", self._device)
        self.root = lab.dir / "ext4"
        self.root.mkdir()
        self._mount()
        lab.callback(self._unmount)

    def sync(self):
        self._with_root(lambda fd: _check(_libc.syncfs(fd)))

    def lose_power(self, *, journal_written):
        """Unsynced data is lost. Of unsynced metadata, either all is kept or none."""
        how = struct.pack("I", _LOG_FLUSH if journal_written else _NO_LOG_FLUSH)
        self._with_root(lambda fd: fcntl.ioctl(fd, _SHUTDOWN, how))
        self._unmount()
        self._mount()

    def _with_root(self, call):
        fd = os.open(self.root, os.O_RDONLY)
        try:
            call(fd)
        finally:
            os.close(fd)

    def _mount(self):
        options = b"data=writeback,noauto_da_alloc"
        _check(_libc.mount(self._device.encode(), bytes(self.root), b"ext4", 0, options))

    def _unmount(self):
        _check(_libc.umount(bytes(self.root)))
        # A mount namespace made meanwhile holds on to it, and a new mount would get the dead one.
        eventually(lambda: not Path("/sys/fs/ext4", Path(self._device).name).exists())


def _check(result):
    assert not result, os.strerror(ctypes.get_errno())
