"""One connection to the kernel: reads requests from /dev/fuse, starts them, and sends replies.

- A request that need not wait is answered before the next is read, and costs no Task.
- At most FUSE_MAX_REQUESTS wait. The rest stay in the kernel's queue.
- A request is never cancelled, and is answered once.
- A signal does not fail a request, since programs do not expect EINTR of a disk. But a caller
  that is being killed is let go, if its request changes nothing.
- What has no handler gets ENOSYS, and the kernel stops sending it: FLUSH, OPENDIR, and without
  passthrough OPEN too. It then keeps files and folders in its page cache from one open to the next.
"""

import asyncio
import errno
import logging
import os
import re
import signal
from contextlib import suppress
from pathlib import Path

from bassline.common.eager import launch
from bassline.common.errors import BasslineError, LinkError, StorageError, from_os_error, reason
from bassline.common.limits import FUSE_MAX_REQUESTS
from bassline.common.segments import Buffer
from bassline.initiator.containers.fuse import protocol
from bassline.initiator.containers.fuse.filesystem import Filesystem
from bassline.initiator.containers.fuse.passthrough import Passthrough, permitted
from bassline.initiator.containers.fuse.protocol import Feature, Op, Request
from bassline.initiator.containers.fuse.reading import Handlers, Reading, References
from bassline.initiator.containers.fuse.writing import Writing

log = logging.getLogger(__name__)

_UNANSWERED = frozenset({Op.FORGET, Op.BATCH_FORGET, Op.INTERRUPT})
_TURN = 64  # requests, before the event loop's other work gets its turn
_WATCH_SECONDS = 0.1
_DRAIN_SECONDS = 2.0
_FATAL = sum(
    1 << signal.Signals[f"SIG{name}"] - 1 for name in ("HUP", "INT", "QUIT", "KILL", "TERM")
)


def _is_being_killed(pid: int) -> bool:
    """Whether a signal is pending that the thread neither blocks, ignores nor catches."""
    try:
        status = Path(f"/proc/{pid}/status").read_bytes()
    except OSError:
        return False
    masks = re.findall(rb"^(?:SigPnd|ShdPnd|SigBlk|SigIgn|SigCgt):\s*(\w+)", status, re.MULTILINE)
    own, shared, blocked, ignored, caught = (int(mask, 16) for mask in masks)
    return bool((own | shared) & _FATAL & ~(blocked | ignored | caught))


class Session:
    """It owns `channel`, the descriptor of /dev/fuse."""

    def __init__(self, channel: int, filesystem: Filesystem, *, passthrough: bool) -> None:
        self._loop = asyncio.get_running_loop()
        self.ready: asyncio.Future[None] = self._loop.create_future()
        self.ended: asyncio.Future[BasslineError | None] = self._loop.create_future()
        """Its result is None if the file system was unmounted, or else what went wrong."""
        self.passthrough = passthrough and not filesystem.writable
        """Once it is ready, whether the kernel agreed."""
        self._channel = channel
        self._filesystem = filesystem
        self._opens = Passthrough(channel, filesystem)
        references = References(filesystem)
        reading = Reading(filesystem, references).handlers()
        self._harmless = frozenset(reading)
        self._handlers: Handlers = {
            **reading,
            **Writing(filesystem, references).handlers(),
            Op.FORGET: references.forget,
            Op.BATCH_FORGET: references.forget,
            Op.INIT: self._init,
            Op.INTERRUPT: self._interrupt,
        }
        self._buffer = memoryview(bytearray(protocol.MAX_MESSAGE))
        self._unanswered: dict[int, Request] = {}
        self._running = 0
        self._listening = self._stopping = self._refusing = False
        self._lost: Exception | None = None
        self._last_complaint = ""
        filesystem.notices = self
        os.set_blocking(channel, False)
        self._listen()

    def _listen(self) -> None:
        """Reads from the kernel whenever there is room for another request."""
        wanted = self._running < FUSE_MAX_REQUESTS and not self.ended.done()
        if wanted and not self._listening:
            self._loop.add_reader(self._channel, self._receive)
        elif self._listening and not wanted:
            self._loop.remove_reader(self._channel)
        self._listening = wanted

    def _end(self, error: BasslineError | None) -> None:
        if not self.ended.done():
            self.ended.set_result(error)
        self._listen()

    def _receive(self) -> bool:
        """False if nothing more has arrived."""
        for _ in range(_TURN):
            if not self._listening:
                return False
            try:
                request = protocol.decode(self._buffer[: os.readv(self._channel, (self._buffer,))])
            except BlockingIOError:
                return False
            except OSError as error:
                self._lose(error)
            except BasslineError as error:
                self._end(error)
            else:
                self._running += 1
                if not launch(self._serve(request)):
                    self._listen()
        return True

    def _lose(self, error: OSError) -> None:
        if error.errno == errno.ENODEV:
            self._end(None)
        elif error.errno == errno.ECONNABORTED:
            self._end(LinkError("the FUSE connection was aborted; mount it again"))
        else:
            self._end(from_os_error(error, "read from /dev/fuse"))

    async def _serve(self, request: Request) -> None:
        if request.opcode not in _UNANSWERED:
            self._unanswered[request.unique] = request
        try:
            if self._refusing and not protocol.is_write_back(request):
                self._reply(request, b"", errno.ENOTCONN)
            elif (handler := self._handlers.get(request.opcode)) is None:
                self._reply(request, b"", errno.ENOSYS)
            else:
                self._reply(request, await handler(request))
        except Exception as error:
            self._reply(request, b"", self._errno_of(request, error))
            if self._stopping and protocol.is_write_back(request):
                self._lost = error
        self._finish()

    def _finish(self, _: object = None) -> None:
        self._running -= 1
        if not self._listening:
            self._listen()

    def _errno_of(self, request: Request, error: Exception) -> int:
        if isinstance(error, OSError) and error.errno and error.errno != errno.EIO:
            return error.errno
        if not isinstance(error, OSError | BasslineError):
            log.error("FUSE request %d failed", request.opcode, exc_info=error)
            return errno.EIO
        if str(error) != self._last_complaint:  # the kernel tries each page again by itself
            self._last_complaint = str(error)
            log.error("%s", error)
        # A volume that is gone must not pass for a file that is missing or forbidden.
        changing = request.opcode not in self._harmless and not isinstance(error, LinkError)
        return error.errno if changing and error.errno else errno.EIO

    def _reply(self, request: Request, body: Buffer, error: int = 0) -> None:
        if self._unanswered.pop(request.unique, None) is None:
            return
        header = protocol.reply_header(request.unique, len(body), error)
        try:
            os.writev(self._channel, (header, body))
        except OSError as refusal:
            if refusal.errno not in (errno.ENOENT, errno.ENODEV):  # nobody waits for it any more
                log.error("the kernel refused reply %d: %s", request.opcode, reason(refusal))

    async def _init(self, request: Request) -> Buffer:
        try:
            agreed, answer = protocol.negotiate(request, passthrough=self.passthrough)
        except BasslineError as error:
            self._end(error)
            self._reply(request, b"", errno.EPROTO)
            return b""
        self._reply(request, answer)
        self.passthrough = Feature.PASSTHROUGH in agreed and permitted(self._channel)
        if self.passthrough:
            self._handlers |= self._opens.handlers()
        self.ready.set_result(None)
        return b""

    async def _interrupt(self, request: Request) -> Buffer:
        self._watch(request.fields(protocol.NUMBER_IN)[0])
        return b""

    def _watch(self, unique: int) -> None:
        """The kernel tells only of a caller's first signal, and a later one may be fatal."""
        if (request := self._unanswered.get(unique)) and request.opcode in self._harmless:
            if _is_being_killed(request.pid):
                self._reply(request, b"", errno.EINTR)
            else:
                self._loop.call_later(_WATCH_SECONDS, self._watch, unique)

    def invalidate_inode(self, ino: int, *, data: bool = False) -> None:
        (self._notify_on_thread if data else self._notify)(protocol.inode_notice(ino, data=data))

    def invalidate_name(self, parent: int, name: bytes) -> None:
        self._notify_on_thread(protocol.name_notice(parent, name))

    def _notify(self, notice: bytes) -> None:
        with suppress(OSError):  # the kernel has nothing of it cached
            os.write(self._channel, notice)

    def _notify_on_thread(self, notice: bytes) -> None:
        """It takes locks that the kernel may hold until the event loop has answered a request."""
        self._running += 1
        self._loop.run_in_executor(None, self._notify, notice).add_done_callback(self._finish)

    def begin_stopping(self) -> None:
        """From here on, no fsync will come to hear of a write-back that fails."""
        self._stopping = True

    async def finish(self) -> None:
        """Serves the kernel until it falls silent, and raises if a write-back has failed.

        So that a busy program cannot keep it going, it soon refuses all but write-backs.
        """
        deadline = self._loop.time() + _DRAIN_SECONDS
        while self._receive() or self._running:
            self._refusing = self._loop.time() > deadline
            await asyncio.sleep(0.001)
        self._refusing = True
        if self._lost is not None:
            raise StorageError(f"changes made through mmap were lost: {self._lost}")

    def close(self) -> None:
        """Whoever still uses the file system gets ENOTCONN from here on."""
        self._end(None)
        self._unanswered.clear()
        self._filesystem.notices = None
        self._opens.close()
        os.close(self._channel)
