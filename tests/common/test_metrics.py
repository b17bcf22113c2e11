"""The metrics listener."""

import asyncio

from bassline.common import metrics
from bassline.common.address import Address
from tests.support.lab import free_port
from tests.support.metrics import scrape


async def test_a_silent_scraper_is_dropped(monkeypatch):
    monkeypatch.setattr(metrics, "_SCRAPE_SECONDS", 0.5)
    with metrics.serving_metrics(address := Address("127.0.0.1", free_port()), list):
        assert await asyncio.to_thread(scrape, address.port)
        reader, writer = await asyncio.open_connection(*address)
        async with asyncio.timeout(10):
            assert not await reader.read()
        writer.close()
