"""Running a snapshot or a merge on an image that no export has."""

from collections.abc import Callable
from typing import TypeVar

from bassline.common.daemon import tune_process
from bassline.common.eager import Job
from bassline.common.errors import BusyError
from bassline.initiator.cli.options import run
from bassline.initiator.disks.opener import Opener
from bassline.initiator.disks.settings import Settings
from bassline.initiator.formats.qcow2.chain import Chain
from bassline.initiator.formats.work import Progress, Work
from bassline.initiator.source import Source

T = TypeVar("T")


def reshape(
    settings: Settings, source: Source, show: Progress, job: Callable[[Chain, Work], Job[T]]
) -> T:
    async def with_chain(opener: Opener, work: Work) -> T:
        try:
            chain = await Chain.open(opener, source, read_only=False)
        except BusyError as error:
            cause = str(error).removesuffix(", or use --force")
            raise BusyError(f"{cause}; a running export is asked with --control") from error
        async with chain:
            return await job(chain, work)

    tune_process()
    work = Work(show)
    return run(settings, lambda opener: work.see_through(with_chain(opener, work)))
