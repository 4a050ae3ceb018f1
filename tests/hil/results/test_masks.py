import numpy as np
import pytest
from PIL import Image

from hil.results.masks import _clouds
from protocol.base.errors import InputError

CLOUD = np.tri(6, 8, dtype=bool)
WHITE = CLOUD.astype("u1") * 255


def saved(tmp_path, pixels, mode=None, palette=None):
    image = Image.fromarray(pixels)
    if palette:
        image.putpalette(palette)
    (image.convert(mode) if mode else image).save(tmp_path / "mask.png")
    return tmp_path / "mask.png"


@pytest.mark.parametrize("mode", ["1", "L", "LA", "P", "RGB", "RGBA"])
def test_white_is_cloud_however_an_editor_saves_the_mask(tmp_path, mode):
    assert np.array_equal(_clouds(saved(tmp_path, WHITE, mode), ()), CLOUD)


def test_white_is_cloud_where_it_comes_first_in_the_palette(tmp_path):
    assert np.array_equal(_clouds(saved(tmp_path, (~CLOUD).astype("u1"), palette=[255] * 3 + [0] * 3), ()), CLOUD)


def test_a_coloured_palette_keeps_its_classes(tmp_path):
    mask = saved(tmp_path, CLOUD.astype("u1") + 1, palette=[0, 0, 0, 0, 99, 0, 200, 0, 200])
    assert np.array_equal(_clouds(mask, [2]), CLOUD)


def test_a_mask_in_colours_is_refused_and_not_read_as_clear(tmp_path):
    with pytest.raises(InputError, match="its bands differ"):
        _clouds(saved(tmp_path, np.dstack([0 * WHITE, 0 * WHITE, WHITE])), ())


@pytest.mark.parametrize("classes", [CLOUD.astype("u1") * 128, np.full((6, 8), 4, "u1")])
def test_a_class_that_may_mean_clear_sky_is_not_taken_for_cloud(tmp_path, classes):
    with pytest.raises(InputError, match="say which mean cloud"):
        _clouds(saved(tmp_path, classes), ())
    assert not _clouds(saved(tmp_path, classes), [255]).any()
