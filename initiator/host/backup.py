"""A running disk, as a backup sees it through its export's control socket."""

import asyncio
from functools import partial
from pathlib import Path

from bassline.initiator.formats.dependants import in_one_spelling
from bassline.initiator.formats.qcow2.merge import Order
from bassline.initiator.formats.suffixes import Format
from bassline.initiator.formats.work import Progress
from bassline.initiator.host.control import ask_export
from bassline.initiator.source import parse_source


class RunningDisk:
    """The export only freezes and merges. Its clients do not share it with the copying."""

    running = True

    def __init__(self, control: Path, name: str | None) -> None:
        """It blocks."""
        self._ask = partial(ask_export, control, disk=name)
        facts = self._ask("source")
        self.source = in_one_spelling(parse_source(facts["source"]))
        self.format: Format | None = facts["format"]
        self.read_only: bool = facts["read_only"]
        self.standby: bool = facts["standby"]

    async def snapshot(self, name: str, progress: Progress) -> None:
        await asyncio.to_thread(self._ask, "snapshot", name=name)

    async def merge(self, order: Order, progress: Progress) -> None:
        await asyncio.to_thread(self._ask, "merge", progress=progress, **order._asdict())
