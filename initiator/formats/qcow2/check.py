"""Comparing an image's refcounts with the references that it has, as `qemu-img check` does."""

import asyncio
from collections.abc import AsyncIterator
from dataclasses import dataclass, field
from heapq import merge
from itertools import groupby
from typing import NamedTuple

from bassline.initiator.formats.qcow2 import header as headers
from bassline.initiator.formats.qcow2.check_census import Census, Role, Tally
from bassline.initiator.formats.qcow2.file import ImageFile


class Window(NamedTuple):
    """Consecutive clusters of one refcount block. Counts of zero are left out."""

    clusters: range
    stored: dict[int, int]
    wanted: dict[int, int]
    claims: list[tuple[int, bool]]
    """For each active entry, its cluster, and whether it says that the refcount is 1."""
    crowded: list[int]
    """Clusters that hold a table and something else."""


@dataclass
class Findings:
    census: Census
    leaks: int = 0
    mismatches: Tally = field(default_factory=Tally)
    """Errors that right refcounts and flags would cure."""
    unguarded: bool = False
    """Some cluster could be overwritten while it is in use."""
    missing_blocks: set[int] = field(default_factory=set)
    wrong_flags: dict[int, bool] = field(default_factory=dict)
    """By cluster, what the entries that point at it should say."""


async def examine(file: ImageFile) -> Findings:
    await (census := Census(file)).take()
    found, header = Findings(census), file.header
    if header.incompatible & headers.CORRUPT:
        census.damage.add("it is marked corrupt")
    end = max(census.end, -(-file.device.size >> header.cluster_bits))
    async for window in windows(census, end):
        _judge(window, found)
    return found


def _judge(window: Window, found: Findings) -> None:
    census, stored, wanted = found.census, window.stored, window.wanted
    for cluster in window.crowded:
        census.damage.add(f"cluster {cluster} holds a table and something else")
    if stored != wanted:
        found.leaks += sum(count > wanted.get(cluster, 0) for cluster, count in stored.items())
        for cluster, count in wanted.items():
            if count >> (1 << census.header.refcount_order):
                census.damage.add(f"cluster {cluster} has more references than a refcount holds")
            elif count > (has := stored.get(cluster, 0)):
                found.unguarded = True
                found.mismatches.add(f"cluster {cluster} has refcount {has}, and needs {count}")
        block = window.clusters.start // census.refcounts.per_block
        if not census.refcounts.has_block(block):
            found.missing_blocks.add(block)
    for cluster, sole in window.claims:
        if sole != ((has := stored.get(cluster, 0)) == 1):
            flag = "unshared" if sole else "shared"
            found.mismatches.add(f"cluster {cluster} has refcount {has}, but is flagged as {flag}")
        if sole != (wanted.get(cluster) == 1):
            found.wrong_flags[cluster] = not sole
            found.unguarded |= sole


async def windows(census: Census, end: int) -> AsyncIterator[Window]:
    """Those below cluster `end` that have a reference or a refcount, in order."""
    refcounts, size = census.refcounts, census.window
    per_block = refcounts.per_block // size
    length = census.header.cluster_size // per_block

    def is_stored(number: int) -> bool:
        index, within = divmod(number, per_block)
        return refcounts.has_block(index) and not census.is_hole(
            refcounts.table[index] + within * length, length
        )

    in_blocks = (
        number
        for index, block in enumerate(refcounts.table)
        if block and not census.is_hole(block, census.header.cluster_size)
        for number in range(index * per_block, min((index + 1) * per_block, -(-end // size)))
    )
    for number, _ in groupby(merge(sorted(census.windows), in_blocks)):
        clusters, stored = range(number * size, min((number + 1) * size, end)), {}
        if is_stored(number):
            await asyncio.sleep(0)
            if any(counts := await refcounts.read(clusters)):
                stored = {c: count for c, count in zip(clusters, counts, strict=True) if count}
        if stored or number in census.windows:
            yield _add_up(census, number, clusters, stored)


def _add_up(census: Census, number: int, clusters: range, stored: dict[int, int]) -> Window:
    wanted: dict[int, int] = {}
    claims, tables = [], {}
    for cluster, role, weight in census.references(number):
        wanted[cluster] = wanted.get(cluster, 0) + weight
        if role is Role.TABLE:
            tables[cluster] = weight
        elif role is not Role.PLAIN:
            claims.append((cluster, role is Role.SOLE))
    crowded = [cluster for cluster, weight in tables.items() if wanted[cluster] != weight]
    return Window(clusters, stored, wanted, claims, crowded)
