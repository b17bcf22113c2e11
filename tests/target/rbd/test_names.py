"""No image has two names, and no name two images."""

import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from bassline.common.errors import InvalidError
from bassline.target.rbd.names import image_of, volume_of

PIECES = ["%", "25", "2F", "2f", "40", "C3", "A9", "FF", "00", "/", "@", ".", "a", "é", "\udcff"]
names = st.lists(st.sampled_from(PIECES), min_size=1, max_size=8).map("".join)


@pytest.mark.parametrize(
    ("volume", "image"),
    [
        *(
            (name, name)
            for name in ["web.img", "café", "50%", "a%20b", "a%25b", "caf%C3%A9", "%2Fa"]
        ),
        ("vms/web@1%", "vms%2Fweb%401%25"),
        ("caf\udce9", "caf%E9"),
        ("a%2Fb", "a%252Fb"),
    ],
)
def test_only_a_name_that_needs_it_is_escaped(volume, image):
    assert (image_of(volume), volume_of(image)) == (image, volume)


@settings(max_examples=500)
@given(names)
def test_a_volume_comes_back_from_its_image(volume):
    assume(not {"", ".", ".."} & set(volume.split("/")))
    assert not set(image := image_of(volume)) & set("/@\udcff")
    assert volume_of(image) == volume


@settings(max_examples=500)
@given(names)
def test_an_image_comes_back_from_its_volume(image):
    if set(image) & set("/@\udcff") or image in (".", ".."):
        assert volume_of(image) is None
    else:
        assert image_of(volume_of(image)) == image


def test_a_second_spelling_of_the_same_bytes_is_refused():
    with pytest.raises(InvalidError):
        image_of("caf\udcc3\udca9")
