"""The layers that a daemon puts on a disk, above those of its format.

From the top: the throttle, which outlasts a handover; migration; and the ring.
"""

import asyncio
from collections.abc import Callable
from pathlib import Path

from bassline.common.device import Device
from bassline.common.eager import Job, detach
from bassline.common.errors import BusyError, StorageError
from bassline.initiator.cache.memory import CacheMemory
from bassline.initiator.disks.migration import open_migratable
from bassline.initiator.disks.opener import Opener
from bassline.initiator.disks.ring import Rings
from bassline.initiator.disks.throttle import Throttle
from bassline.initiator.formats.dependants import FLAG, require_no_dependants
from bassline.initiator.formats.signatures import warn_if_disguised
from bassline.initiator.host.spec import DiskSpec
from bassline.initiator.remote.tenure import Tenure

# The pauses between tries to open a volume that is busy at an older target.
_PAUSES = 0.05, 0.1, 0.2, 0.4, 0.8


class _MigratableThrottle(Throttle):
    """It has no size of its own, since the volume can come back from another host grown."""

    @property
    def size(self) -> int:
        return self.lower.size

    @size.setter
    def size(self, size: int) -> None:
        pass


class Stacks:
    """One for a process. With `adjustable`, even a disk without limits can be given some later."""

    def __init__(self, opener: Opener, ring: Path | bool, *, adjustable: bool) -> None:
        self.opener, self._adjustable = opener, adjustable
        if opener.settings.cache != "none":
            # A size that can never be had is refused now, and not when the first disk is added.
            CacheMemory(opener.settings.cache_size // 3)
        self._ring = ring
        self._rings = self._make_rings(writing=True) if adjustable else None

    def _make_rings(self, *, writing: bool) -> Rings | None:
        folder = self._ring if isinstance(self._ring, Path) else None
        return Rings(folder, self.opener, writing=writing) if self._ring else None

    def _prepare_rings(self, spec: DiskSpec) -> None:
        if self._rings is None:  # a lone disk that is read-only leaves their memory to the cache
            self._rings = self._make_rings(writing=not spec.read_only)

    def has_unreplayed(self, spec: DiskSpec) -> bool:
        if self._rings is None or spec.read_only:
            return False
        return self._rings.has_unreplayed(spec.source, spec.format)

    async def vet(self, spec: DiskSpec) -> None:
        """Refuses a disk whose writes would spoil others, and warns of an image taken for raw.

        It is for a disk that someone has just named: not for a handover, nor for one that a daemon
        remembers. Writes that a killed export has acknowledged are not held back either.
        """
        self._prepare_rings(spec)
        if not (spec.read_only or spec.ignore_dependants or self.has_unreplayed(spec)):
            search = detach(require_no_dependants(self.opener, spec.source, "write to"))
            try:
                await asyncio.wait_for(search, seconds := self.opener.settings.timeout)
            except TimeoutError:  # it may be another volume that hangs
                raise StorageError(
                    f"{seconds:g} s were too few to find what rests on {spec.source}; "
                    f"raise --timeout, or add {FLAG} if nothing does"
                ) from None
        await warn_if_disguised(self.opener, spec.source, spec.format)

    async def open(self, spec: DiskSpec, *, force: bool) -> Device:
        source, format = spec.source, spec.format
        self._prepare_rings(spec)

        async def open_stack(tenure: Tenure | None, force: bool) -> Device:
            return await (self._rings or self.opener).open(
                source, format=format, read_only=spec.read_only, force=force, tenure=tenure
            )

        device: Device
        if spec.migratable:
            folder = self._rings.folder if self._rings else None
            device = await open_migratable(
                self.opener, source, open_stack, format=format, force=force, folder=folder
            )
        else:
            device = await self._between_searches(spec, lambda: open_stack(None, force))
        if self._adjustable or spec.iops or spec.bandwidth:
            kind = _MigratableThrottle if spec.migratable else Throttle
            return kind(device, spec.iops, spec.bandwidth)
        return device

    async def _between_searches(self, spec: DiskSpec, open_: Callable[[], Job[Device]]) -> Device:
        """At an older target, others' searches for dependants each hold a volume for a moment."""
        for pause in () if spec.read_only else _PAUSES:
            try:
                return await open_()
            except BusyError:
                if await self.opener.can_peek(spec.source):
                    raise
            await asyncio.sleep(pause)
        return await open_()
