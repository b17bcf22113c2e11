"""The `bassline` command with merging off: write-back sends each page in a request of its own."""

from typing import Any
from unittest.mock import patch

from bassline.initiator.cache.pages import PAGE
from bassline.initiator.cache.writeback import WriteBack
from bassline.initiator.cli import main

_merging = WriteBack.__init__


def _page_by_page(self: WriteBack, *arguments: Any, **options: Any) -> None:
    _merging(self, *arguments, **options)
    self.batch_size = PAGE


if __name__ == "__main__":
    with patch.object(WriteBack, "__init__", _page_by_page):
        main()
