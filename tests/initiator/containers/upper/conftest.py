import pytest

from tests.support.programs import require_root
from tests.support.uppers import Writable, build, plant


@pytest.fixture(scope="package")
def image(tmp_path_factory):
    require_root("/dev/fuse")
    return build(plant(tmp_path_factory.mktemp("upper") / "tree"))


@pytest.fixture
def mount(lab, image):
    return Writable(lab, image)
