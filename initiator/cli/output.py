"""Printing for people and for programs. Names from elsewhere are always escaped."""

import json
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import click

from bassline.common.errors import one_line
from bassline.common.sizes import format_size


def print_json(value: object) -> None:
    click.echo(json.dumps(value, indent=2))


def say(line: str) -> None:
    click.echo(one_line(line))


def report(line: str, as_json: bool, **facts: object) -> None:
    """What a command has done, as one line or as JSON."""
    if as_json:
        print_json(facts)
    else:
        say(line)


def table(rows: Sequence[Sequence[object]], align: str = "") -> str:
    """Columns as wide as their cells. `align` has < or > for each, and < is the default."""
    cells = [[one_line(str(cell)) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    specs = [
        f"{side}{width}" for side, width in zip(align.ljust(len(widths), "<"), widths, strict=True)
    ]
    return "\n".join("  ".join(map(format, row, specs)).rstrip() for row in cells)


def describe_limits(disk: Mapping[str, Any]) -> str:
    limits = [f"{disk['iops']:,} IOPS"] if disk["iops"] else []
    if disk["bandwidth"]:
        limits.append(f"{format_size(disk['bandwidth'])}/s")
    return ", ".join(limits) or "none"


@contextmanager
def progress_bar(title: str) -> Iterator[Callable[[int, int], None]]:
    """Gives a function that takes bytes done and total. It draws only on a terminal."""
    if not sys.stderr.isatty():
        yield lambda done, total: None
        return
    from rich import progress
    from rich.console import Console

    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.DownloadColumn(binary_units=True),
        progress.TransferSpeedColumn(),
        progress.TimeRemainingColumn(),
    )
    with progress.Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(one_line(title), total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)
