"""An open RBD image: the calls that wait, each on a thread, and its life.

It is closed only when no thread and no request uses it, even after its client is lost.

A lock does not keep `rbd resize` or `rbd feature` out: librbd carries them out on their behalf. So
an image that is watched is examined again whenever its header changes.
"""

import errno
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import Any, Self, TypeVar, TypeVarTuple

from bassline.common.disk.threads import blocking
from bassline.common.eager import Waiters, launch
from bassline.common.errors import BasslineError, DeniedError, LinkError, UnsupportedError, quoted
from bassline.common.rangelock import RangeLock
from bassline.target.rbd.client import Client
from bassline.target.rbd.config import is_unsafe
from bassline.target.rbd.library import Option, ceph, checked, ffi, list_options, release, to_c
from bassline.target.rbd.names import image_of
from bassline.target.rbd.pool import EXCLUSIVE_LOCK, require_mappable

T = TypeVar("T")
Args = TypeVarTuple("Args")

_STRIPING, _FAST_DIFF, _JOURNALING, _MIGRATING, _NON_PRIMARY = (1 << n for n in (1, 4, 6, 9, 10))
_MAP_INVALID = 0b11
_MIRRORING_DISABLED = 2
# Before this release, a diff adds an unaligned start to its first offset, misplaces what is
# striped, and with fast-diff leaves out what only a parent has.
_SOUND_DIFFS = 16, 2, 8

# By id(), which is what librbd is given to call back with.
_watched: dict[int, "Image"] = {}


def _notice(key: Any) -> None:
    """On a thread of Ceph's."""
    image = _watched[int(ffi.cast("uintptr_t", key))]
    with suppress(OSError):
        image.measure()
    with suppress(RuntimeError):  # the loop has closed
        image.client.loop.call_soon_threadsafe(lambda: launch(image.examine_again()))


_NOTICE = ffi.callback("void(void *)", _notice)


class Image:
    def __init__(self, client: Client, image_id: str, title: str) -> None:
        self.client, self.id, self.title = client, image_id, title
        self.handle = ffi.NULL
        self.size = self.object_size = self.stripe_unit = 0
        self.latest_size = 0
        """With what other programs have added since the opening."""
        self.shortened_to: int | None = None
        """The size to which another program has cut it, even if that has grown it again."""
        self.managed = False
        """Whether it has RBD's exclusive-lock feature."""
        self.mapped = False
        """Whether one read tells which of its objects exist."""
        self.modify_timestamp = 0
        """RBD's own, in nanoseconds, as of the opening."""
        self.around_close: Callable[[], AbstractContextManager[None]] = nullcontext
        """It runs on the thread that closes the image, so even after the client is lost."""
        self.on_close: Callable[[], None] = lambda: None
        self.on_header_changed: Callable[[], object] = lambda: None
        self.on_altered: Callable[[str], object] = lambda how: None
        """Another program has shortened it, or changed the kind of its lock."""
        self._features = 0
        self._diffable = False
        """Whether librbd can be asked which of its objects exist."""
        self._least_size = 0
        """What its own calls can have made of the size."""
        self._watch = ffi.new("uint64_t *")
        self._sizing = RangeLock()
        """Held alone while the size is being set, and shared by the calls that depend on it."""
        self._users = 0
        self._idle = Waiters()

    @classmethod
    async def open(cls, client: Client, image_id: str, title: str, *, watched: bool) -> Self:
        """Only one that is watched can be written, shows in `rbd status` and hears of changes."""
        client.require_alive()
        client.retain()
        image = cls(client, image_id, title)
        try:
            async with image._sizing.exclusive(0, 1):
                await image._call("open", image._open, watched)
        except BaseException:
            await image.close()
            raise
        return image

    async def close(self) -> None:
        """Gives up the managed lock too. It never raises."""
        try:
            await self.client.wait_for(self._close())
        except LinkError:
            return
        except BasslineError as error:  # the lock may be left, and is then that of a dead client
            self.client.lose(str(error))

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    def retain(self) -> None:
        self._users += 1

    def release(self) -> None:
        self._users -= 1
        if not self._users and self._idle:
            self._idle.wake()

    async def acquire(self) -> bool:
        """Takes the managed lock, never to hand it over. False if its owner will not either."""
        return await self._call("lock", self._acquire)

    async def watchers(self) -> set[str]:
        return await self._call("examine", self._watchers)

    async def is_secondary(self) -> bool:
        """Whether it is a mirror's copy of an image in another cluster."""
        may_be = bool(self._features & (_JOURNALING | _NON_PRIMARY))
        return may_be and await self._call("examine", self._is_secondary)

    async def require_writable(self) -> None:
        """Refuses a mirror's copy, and an image or pool that overrides an essential setting."""
        pool = self.client.pool
        spec = pool.spec(image_of(self.title))
        if await self.is_secondary():
            raise DeniedError(
                f"{self.title} is a non-primary mirror image, which can only be read; write to the "
                f"primary, or demote that and run `rbd mirror image promote {spec}`"
            )
        for name, value, source in await self._call("examine", self._unsafe_options):
            who, spec = (self.title, spec) if source == "image" else ("the pool", pool.spec())
            raise UnsupportedError(
                f"{who} sets {name} to {value}, which is not safe for Bassline to write with; "
                f"`rbd config {quoted(source)} remove {spec} {quoted(name)}` takes that back"
            )

    async def set_metadata(self, key: str, value: str) -> None:
        def write() -> None:
            checked(ceph().rbd_metadata_set(self.handle, to_c(key), to_c(value)))

        await self._call("write the metadata of", write)

    async def resize(self, size: int) -> None:
        """On a full pool, only a cut between objects is tried.

        librbd would fail another cut half-way, and grow the image at the price of its object map.
        """
        async with self._sizing.exclusive(0, 1):
            if size > self.size or size % self.object_size or self.stripe_unit != self.object_size:
                await self._call("resize", self.client.pool.require_room)
            self._least_size = min(self.size, size)
            await self._call("resize", self._resize, size)
            self.size = self._least_size = size

    async def data_runs(self, offset: int, length: int) -> list[list[int]]:
        """The start and end of each run of objects that it or a parent has, in order.

        The first may start before `offset`. Where librbd cannot be trusted, all is data.
        """
        if not self._diffable:
            return [[offset, offset + length]]
        head = offset % self.object_size
        async with self._sizing.shared(0, 1):
            return await self._call("map", self._data_runs, offset - head, length + head)

    async def examine_again(self) -> None:
        self.on_header_changed()
        with suppress(BasslineError):  # the requests on it then fail as well
            async with self._sizing.shared(0, 1):
                if self.handle and (how := await self._call("examine", self._alteration)):
                    self.on_altered(how)

    async def _call(self, verb: str, function: Callable[[*Args], T], *args: *Args) -> T:
        async def run() -> T:
            self.retain()
            try:
                return await self.client.run(f"{verb} {self.title}", function, *args)
            finally:
                self.release()

        return await self.client.wait_for(run())

    async def _close(self) -> None:
        while self._users:
            await self._idle.wait()
        try:
            if handle := self.handle:
                self.handle = ffi.NULL
                async with self.client.closings:
                    await blocking(f"close {self.title}", self._let_go, handle)
        finally:
            self.on_close()
            self.client.release()

    # These run on a thread.

    def measure(self) -> None:
        """Whoever resizes the image waits for this notice, so no size goes unseen."""
        least = self._least_size
        self.latest_size = size = self.client.pool.size(self.id)
        if size < min(least, self._least_size):
            self.shortened_to = size

    def _open(self, watched: bool) -> None:
        lib, handle = ceph(), ffi.new("void **")
        open_ = lib.rbd_open_by_id if watched else lib.rbd_open_by_id_read_only
        checked(open_(self.client.pool.io, to_c(self.id), handle, ffi.NULL))
        self.handle = handle[0]
        if watched:
            _watched[id(self)] = self
            lib.rbd_update_watch(self.handle, self._watch, _NOTICE, ffi.cast("void *", id(self)))
        features, flags = ffi.new("uint64_t *"), ffi.new("uint64_t *")
        checked(lib.rbd_get_features(self.handle, features))
        checked(lib.rbd_get_flags(self.handle, flags))
        self.managed = bool(features[0] & EXCLUSIVE_LOCK)
        self._features = features[0]
        self._diffable = self._can_diff()
        has_map = bool(features[0] & _FAST_DIFF) and not flags[0] & _MAP_INVALID
        self.mapped = has_map and self._diffable
        checked(lib.rbd_get_modify_timestamp(self.handle, time := ffi.new("clock_value *")))
        self.modify_timestamp = time.seconds * 1_000_000_000 + time.fraction
        checked(lib.rbd_stat(self.handle, info := ffi.new("image_info *"), ffi.sizeof(info[0])))
        self.size, self.object_size = info.size, info.object_size
        self.latest_size = self._least_size = info.size
        checked(lib.rbd_get_stripe_unit(self.handle, unit := ffi.new("uint64_t *")))
        self.stripe_unit = unit[0]

    def _can_diff(self) -> bool:
        if self._features & _MIGRATING:  # librbd 16 kills the process at the diff of an import
            return False
        if release() >= _SOUND_DIFFS:
            return True
        checked(ceph().rbd_get_overlap(self.handle, overlap := ffi.new("uint64_t *")))
        return not (overlap[0] or self._features & _STRIPING)

    def _resize(self, size: int) -> None:
        if (result := ceph().rbd_resize(self.handle, size)) == -errno.EINVAL:
            require_mappable(size, self.object_size)
        checked(result)

    def _let_go(self, handle: Any) -> None:
        if id(self) in _watched:
            ceph().rbd_update_unwatch(handle, self._watch[0])  # waits for a notice that is running
            del _watched[id(self)]
        with self.around_close():
            checked(ceph().rbd_close(handle))

    def _alteration(self) -> str | None:
        checked(ceph().rbd_get_features(self.handle, features := ffi.new("uint64_t *")))
        if bool(features[0] & EXCLUSIVE_LOCK) != self.managed:
            return f"turned exclusive-lock {'off' if self.managed else 'on'} for {self.title}"
        checked(ceph().rbd_get_size(self.handle, size := ffi.new("uint64_t *")))
        is_shorter = size[0] < self.size or self.shortened_to is not None
        return f"made {self.title} shorter" if is_shorter else None

    def _acquire(self) -> bool:
        result = ceph().rbd_lock_acquire(self.handle, 0)
        return result not in (-errno.EROFS, -errno.EBUSY) and not checked(result)

    def _watchers(self) -> set[str]:
        count, result = ffi.new("size_t *", 16), -errno.ERANGE
        while result == -errno.ERANGE:
            watchers = ffi.new("image_watcher[]", count[0])
            result = ceph().rbd_watchers_list(self.handle, watchers, count)
        checked(result)
        clients = {f"client.{watcher.id}" for watcher in watchers[0 : count[0]]}
        ceph().rbd_watchers_list_cleanup(watchers, count[0])
        return clients

    def _unsafe_options(self) -> list[Option]:
        return list(filter(is_unsafe, list_options(ceph().rbd_config_image_list, self.handle)))

    def _is_secondary(self) -> bool:
        info = ffi.new("mirror_info *")
        checked(ceph().rbd_mirror_image_get_info(self.handle, info, ffi.sizeof(info[0])))
        ceph().rbd_mirror_image_get_info_cleanup(info)
        return info.state != _MIRRORING_DISABLED and not info.primary

    def _data_runs(self, offset: int, length: int) -> list[list[int]]:
        found: list[tuple[int, int]] = []

        def note(start: int, size: int, _exists: int, _: object) -> int:
            """librbd calls it on this thread. What "no longer exists" is safer taken for data."""
            found.append((start, start + size))
            return 0

        callback = ffi.callback("int(uint64_t, size_t, int, void *)", note, error=-errno.EIO)
        iterate = ceph().rbd_diff_iterate2
        checked(iterate(self.handle, ffi.NULL, offset, length, True, True, callback, ffi.NULL))
        runs: list[list[int]] = []
        for start, end in sorted(found):
            if runs and start <= runs[-1][1]:
                runs[-1][1] = max(runs[-1][1], end)
            else:
                runs.append([start, end])
        return runs
