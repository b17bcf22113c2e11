import pytest


@pytest.fixture
def place(ceph):
    return ceph.namespace()


@pytest.fixture
async def store(ceph, place):
    async with ceph.store(place) as store:
        yield store
