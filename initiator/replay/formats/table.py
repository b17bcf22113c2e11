"""What the formats with columns share: separators, quotes, and a header or none."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass

from bassline.initiator.replay.records import Record

# The most frequent wins. A comma loses a tie, since it may be a decimal mark.
_SEPARATORS = "\t;|,"
# A title, and a header.
MAX_PREAMBLE = 5


def rows(lines: Iterable[str]) -> Iterator[list[str]]:
    for line in lines:
        separator = max(_SEPARATORS, key=line.strip().count)
        if separator not in line.strip():
            separator = " "
        if '"' in line:
            try:
                cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
            except csv.Error as error:
                raise ValueError(error) from None
        else:
            cells = line.split(separator.strip(" ") or None)
        cells = [cell.strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        yield cells


def is_data(row: list[str]) -> bool:
    return sum(cell[:1].isdecimal() for cell in row) >= 2


@dataclass(frozen=True)
class Table:
    columns: tuple[str, ...]
    """For each, the names that a header may give it, with `|` between them."""
    record: Callable[..., Record]
    """Takes a row's cells."""
    typical: Callable[[list[str]], bool]
    """Whether a row without a header leaves no doubt about its units."""

    def recognise(self, sample: list[str]) -> int:
        score, order, unknown_header = 0, None, False
        with suppress(ValueError):
            for row in rows(sample):
                if is_data(row):
                    with suppress(ValueError):
                        self._record(row, order)
                        score += bool(order) or (not unknown_header and self.typical(row))
                elif found := self._order(row):
                    score, order = score + 1, found
                elif not score and len(row) >= len(self.columns):
                    unknown_header = True
        return score

    def parse(self, lines: Iterable[str]) -> Iterator[Record]:
        order, preamble = None, MAX_PREAMBLE
        for row in rows(lines):
            try:
                record = self._record(row, order)
            except ValueError:
                if found := self._order(row):  # also further down, where files were joined
                    order = found
                elif is_data(row) or not preamble:
                    raise
                else:
                    preamble -= 1
            else:
                preamble = 0
                yield record

    def _order(self, header: list[str]) -> list[int] | None:
        """Where each column is, if this row names them all."""
        names = [re.sub(r"[\W_]", "", cell.lower()) for cell in header]
        order = [
            next((at for at, name in enumerate(names) if name in column.split("|")), -1)
            for column in self.columns
        ]
        return None if -1 in order else order

    def _record(self, row: list[str], order: list[int] | None) -> Record:
        needed = max(order) + 1 if order else len(self.columns)
        if len(row) < needed:
            raise ValueError(f"it has {len(row)} columns, and needs {needed}")
        return self.record(*([row[at] for at in order] if order else row[:needed]))
