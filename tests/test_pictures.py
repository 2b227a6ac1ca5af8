import io
from importlib.resources import files

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torchfusion import pictures
from torchfusion.datasets import indian_pines


def noise(*shape):
    return torch.rand(shape, generator=torch.Generator().manual_seed(0))


def test_the_bundled_scene():
    cube, wavelengths = indian_pines()
    assert (cube.shape, cube.dtype, cube.max()) == ((200, 96, 96), torch.float32, 1)
    assert wavelengths[[0, 30, 31, -1]].tolist() == pytest.approx([400.0, 696.5, 686.9, 2489.1])
    assert len(files("torchfusion").joinpath("data/indian_pines.npz").read_bytes()) <= 3e6
    # The air's oxygen absorbs at 762 nm and its water at 940 nm, so the wavelengths must put dips there.
    spectrum = cube.mean((1, 2))
    for dip in (762, 940):
        near = (wavelengths - dip).abs() < 25
        assert abs(wavelengths[near][spectrum[near].argmin()] - dip) < 10


def test_true_colour_follows_the_wavelengths():
    image = noise(5, 20, 20)
    picture = pictures.composite(image, [860, 640, 400, 480, 560])
    for channel, band in zip(picture, image[[1, 4, 3]].numpy(), strict=True):
        low, high = np.percentile(band, [1, 99])
        np.testing.assert_allclose(channel, ((band - low) / (high - low)).clip(0, 1), atol=0.02)


def test_like_shares_the_stretch():
    ramp = torch.linspace(0, 1, 10).expand(3, 1, 10)
    torch.testing.assert_close(pictures.composite(ramp / 2), ramp)
    torch.testing.assert_close(pictures.composite(ramp / 2, like=ramp), ramp / 2)


def test_nodata_is_black_and_dead_bands_are_passed_over():
    image = noise(5, 8, 8)
    image[0], image[2], image[:, 3, 3] = torch.nan, 0, torch.nan
    picture = pictures.composite(image)
    torch.testing.assert_close(picture, pictures.composite(image[[1, 3, 4]]))
    assert picture[:, 3, 3].tolist() == [0, 0, 0]


@settings(max_examples=30)
@given(st.integers(1, 40), st.integers(1, 9), st.sampled_from([0, 1e-6, 1, -1e4, float("nan")]))
def test_any_image_gives_a_picture(bands, side, scale):
    picture = pictures.composite(noise(bands, side, 3) * scale, torch.linspace(900, 2500, bands))
    assert picture.shape == (3, side, 3) and picture.min() >= 0 and picture.max() <= 1


@pytest.mark.parametrize("options", [{"wavelengths": [500]}, {"like": noise(2, 4, 4)}])
def test_composite_refuses_other_bands(options):
    with pytest.raises(ValueError, match="bands"):
        pictures.composite(noise(3, 4, 4), **options)


def test_panels_share_a_scale_and_keep_names_as_text():
    name, image = r"_net $\oops$", noise(5, 8, 8)
    figure, ((first, second, third, fourth),) = pictures.new_figure(1, 4)
    pictures.show_composite(first, name, image)
    pictures.show_maps([second, third], {name: image[0], "twice": 2 * image[0]})
    pictures.plot_spectra(fourth, {name: image[:, 0, 0]}, [410, 400, 420, 900, 910])
    pictures.add_legend(fourth)
    figure.savefig(io.BytesIO())
    assert second.images[0].get_clim() == third.images[0].get_clim()
    assert fourth.get_legend().get_texts()[0].get_text() == name
    np.testing.assert_array_equal(fourth.lines[0].get_xdata(), [400, 410, 420, np.nan, 900, 910])
