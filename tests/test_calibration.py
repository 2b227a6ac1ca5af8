"""Estimated sensors against the ones that SciPy and NumPy made the images with."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage
from torch import nn

from torchfusion import BandGain, Blur, Decimate, SpectralResponse, Subsample, fuse
from torchfusion.calibration import Grid, estimate_sensors

pytestmark = pytest.mark.filterwarnings("error")

BANDS = 12
RESPONSE = np.kron(np.eye(3), [0.2, 0.3, 0.3, 0.2])
MODES = {"reflect": "mirror", "replicate": "nearest", "circular": "wrap"}


def make_scene(height=64, width=64, seed=0, materials=6):
    rng = np.random.default_rng(seed)
    white = rng.standard_normal((3, materials, height, width))
    fields = sum(s * ndimage.gaussian_filter(w, (0, s, s)) for w, s in zip(white, (0.7, 2, 6), strict=True))
    spectra = ndimage.gaussian_filter1d(rng.random((BANDS, materials)), 0.7, axis=0)
    return np.einsum("bm,mhw->bhw", spectra, np.exp(fields)) / materials


def degrade(scene, ratio, sigma, shift=(0, 0), padding="reflect"):
    """Coarse pixel i is a Gaussian mean around ratio * i + shift."""
    taps = np.arange(-4 * ratio - 2, 4 * ratio + 3)
    for axis, centre in zip((1, 2), shift, strict=True):
        line = np.exp(-0.5 * ((taps - centre) / sigma) ** 2)
        scene = ndimage.correlate1d(scene, line / line.sum(), axis, mode=MODES[padding])
    return scene[:, ::ratio, ::ratio]


def respond(scene, matrix=RESPONSE):
    return np.einsum("lb,bhw->lhw", matrix, scene)


def observed(*images, noise=0.002):
    rng = np.random.default_rng(1)
    return [torch.tensor(x + noise * x.mean() * rng.standard_normal(x.shape), dtype=torch.float32) for x in images]


def error(sensor, scene, image):
    """The sensor's error on the true scene, as a share of the image's contrast."""
    made = sensor(torch.tensor(scene)).numpy()
    return np.sqrt(((made - image) ** 2).mean() / image.var((1, 2)).mean())


def centre(sensor, size=64):
    """Where the first coarse pixel lies, from what the sensor makes of two ramps."""
    blur, subsample = sensor[:2]
    seen = subsample(blur(torch.tensor(np.indices((size, size)), dtype=torch.float64)))
    middle = seen.shape[1] // 2
    return (seen[:, middle, middle] - subsample.ratio * middle).numpy()


SCENE = make_scene()
COARSE, SHARP = degrade(SCENE, 4, 1.7), respond(SCENE)


def true_blur():
    return nn.Sequential(Blur.gaussian(1.7, 17), Subsample(4))


@settings(max_examples=8)
@given(ratio=st.sampled_from([2, 3, 4, 6]), shift=st.tuples(st.floats(-1, 1.3), st.floats(-1, 1.3)))
def test_finds_any_shift_up_to_a_coarse_pixel(ratio, shift):
    scene, shift = make_scene(14 * ratio, 14 * ratio), ratio * np.array(shift)
    coarse = degrade(scene, ratio, 0.45 * ratio, shift)
    sensor, _ = estimate_sensors(observed(coarse, respond(scene)))
    assert centre(sensor, 14 * ratio) == pytest.approx(shift, abs=0.02 * ratio)
    assert error(sensor, scene, coarse) < 0.02


@pytest.mark.parametrize("ratio", [2, 5, 16])
def test_finds_block_means_as_a_small_separable_kernel(ratio):
    scene = make_scene(8 * ratio, 10 * ratio)
    coarse = scene.reshape(BANDS, 8, ratio, 10, ratio).mean((2, 4))
    sensor, _ = estimate_sensors(observed(coarse, respond(scene)))
    kernel = sensor[0].kernel
    assert [type(layer) for layer in sensor] == [Blur, Subsample]
    assert kernel.sum() == pytest.approx(1, abs=1e-5)
    assert np.linalg.matrix_rank(kernel.numpy()) == 1
    assert max(kernel.shape) <= ratio + 5
    assert error(sensor, scene, coarse) < 0.02


def test_finds_a_kernel_that_is_no_gaussian():
    kernel = np.outer([0.05, 0.1, 0.15, 0.3, 0.4], [0.3, 0.15, 0.1, 0.15, 0.3])
    coarse = ndimage.convolve(SCENE, kernel[None], mode="mirror")[:, ::2, ::2]
    assert error(estimate_sensors(observed(coarse, SHARP))[0], SCENE, coarse) < 0.01


@pytest.mark.parametrize("padding", list(MODES))
def test_finds_the_border(padding):
    sensor, _ = estimate_sensors(observed(degrade(SCENE, 4, 1.7, padding=padding), SHARP))
    assert sensor[0].padding == padding


def test_a_crop_of_a_larger_scene_does_not_wrap():
    sensor, _ = estimate_sensors(observed(COARSE[:, 2:-2, 2:-2], SHARP[:, 8:-8, 8:-8]))
    assert sensor[0].padding != "circular"
    assert centre(sensor, 48) == pytest.approx([0, 0], abs=0.05)


def test_finds_response_gains_and_offsets_in_any_order_and_units():
    scene, gain, offset = make_scene(materials=BANDS), np.array([2e3, 1e3, 5e2]), np.array([100, -50, 0])
    sharp = gain[:, None, None] * respond(scene) + offset[:, None, None]
    (response, band_gain), _ = estimate_sensors(observed(sharp, 1e-6 * degrade(scene, 4, 1.7), noise=0))
    assert response.matrix.numpy() == pytest.approx(RESPONSE, abs=0.02)
    assert band_gain.gain.numpy() == pytest.approx(1e6 * gain, rel=0.01)
    assert band_gain.offset.numpy() == pytest.approx(offset, abs=3)


def test_a_response_is_non_negative_unless_the_data_insist():
    assert estimate_sensors(observed(COARSE, SHARP, noise=0.01))[1][0].matrix.min() >= 0
    difference = SCENE[:1] - SCENE[-1:] + 1
    assert error(estimate_sensors(observed(COARSE, difference))[1], SCENE, difference) < 0.03


@pytest.mark.parametrize("middle_ratio", [1, 2, 3])
def test_three_resolutions(middle_ratio):
    scene = make_scene(72, 72)
    middle = respond(scene if middle_ratio == 1 else degrade(scene, middle_ratio, 0.4 * middle_ratio, (0.5, 0.5)))
    images = [middle, scene.mean(0, keepdims=True), degrade(scene, 4, 1.7)]
    sensors = estimate_sensors(observed(*images))
    assert [type(layer) for layer in sensors[0]] == [Blur, Subsample, SpectralResponse, BandGain]
    assert max(error(sensor, scene, image) for sensor, image in zip(sensors, images, strict=True)) < 0.05


def test_the_coarser_image_gives_the_bands_even_if_it_has_fewer():
    sharp, coarse = estimate_sensors(observed(SCENE, respond(COARSE)))
    assert sharp[0].matrix.shape == (BANDS, 3) and error(coarse, SHARP, respond(COARSE)) < 0.02


def test_unless_a_sensor_says_otherwise():
    _, other = estimate_sensors(observed(SCENE, respond(COARSE)), [nn.Identity(), None])
    assert error(other, SCENE, respond(COARSE)) < 0.02


def test_images_on_one_grid_get_no_blur():
    sensor, _ = estimate_sensors(observed(SCENE, SHARP, noise=0.02))
    assert sensor[0].kernel.tolist() == [[1.0]]


def test_given_sensors_come_back_untouched():
    images, blur, response = observed(COARSE, SHARP), true_blur(), SpectralResponse(RESPONSE)
    first, second = estimate_sensors(images, [blur, None]), estimate_sensors(images, [None, response])
    assert first[0] is blur and second[1] is response
    assert [type(layer) for layer in first[1]] == [SpectralResponse, BandGain]
    assert error(first[1], SCENE, SHARP) < 0.01 and error(second[0], SCENE, COARSE) < 0.01


def test_a_users_own_module_leaves_the_other_sensor_to_estimate():
    coarse = SCENE.reshape(BANDS, 16, 4, 16, 4).mean((2, 4))
    assert error(estimate_sensors(observed(coarse, SHARP), [nn.AvgPool2d(4), None])[1], SCENE, SHARP) < 0.01


def test_given_blur_of_the_sharp_image_is_part_of_the_coarse_one():
    sharp = degrade(SHARP, 1, 0.8)
    own = nn.Sequential(Blur.gaussian(0.8), SpectralResponse(RESPONSE))
    assert error(estimate_sensors(observed(COARSE, sharp), [None, own])[0], SCENE, COARSE) < 0.01


def test_given_gains_of_the_coarse_image_set_the_units():
    own = nn.Sequential(true_blur(), BandGain(np.full(BANDS, 3.0), np.ones(BANDS)))
    assert error(estimate_sensors(observed(3 * COARSE + 1, SHARP), [own, None])[1], SCENE, SHARP) < 0.02


def test_refines_a_rough_response_in_a_copy():
    rough = 2 * np.roll(RESPONSE, 1, axis=1)
    sensors = [true_blur(), SpectralResponse(rough)]
    blur, refined = estimate_sensors(observed(COARSE, SHARP), sensors, refine=True)
    assert blur is sensors[0] and np.array_equal(sensors[1].matrix, rough)
    assert error(refined, SCENE, SHARP) < 0.01


def test_refining_a_right_response_only_finds_its_gain():
    sensors = [true_blur(), SpectralResponse(RESPONSE)]
    response, gain = estimate_sensors(observed(COARSE, 5 * SHARP), sensors, refine=True)[1]
    assert response.matrix.numpy() == pytest.approx(RESPONSE, abs=1e-6)
    assert gain.gain.numpy() == pytest.approx(5, rel=0.01)


def test_with_the_coarse_sensor_given_the_sharp_image_takes_the_shift_and_blur():
    sharp = degrade(SHARP, 1, 0.8, (0.4, -1.2))
    _, sensor = estimate_sensors(observed(COARSE, sharp), [true_blur(), None])
    assert centre([sensor[0], Subsample(1)]) == pytest.approx([0.4, -1.2], abs=0.1)
    assert error(sensor, SCENE, sharp) < 0.4 * error(sensor[1:], SCENE, sharp)


def test_the_coarse_sensor_takes_all_of_a_drifting_misregistration():
    scene = make_scene(96, 96)
    rows, columns = np.indices((96, 96))
    places = [rows, columns + 0.5 + 0.2 * (columns / 48 - 1)]
    warped = np.stack([ndimage.map_coordinates(band, places, mode="mirror") for band in respond(scene)])
    images = observed(degrade(scene, 4, 1.7), warped)
    coarse, sharp = estimate_sensors(images)
    assert centre(coarse) == pytest.approx([0, -0.5], abs=0.05)
    assert len(sharp) == 2


def test_grid_from_georeferencing():
    scene = make_scene(41, 41)
    coarse = degrade(scene, 2, 0.9, (0, 1))
    sensor, _ = estimate_sensors(observed(coarse, respond(scene)), grids=[Grid(2, shift=(0, 1)), None])
    assert error(sensor, scene, coarse) < 0.01


def test_a_large_image_is_sampled_where_it_has_data():
    scene = np.tile(make_scene(160, 32), (1, 10, 1))
    images = observed(degrade(scene, 4, 1.7), respond(scene))
    images[1][:, :400] = images[1][:, 560:] = torch.nan
    assert error(estimate_sensors(images)[0], SCENE, COARSE) < 0.01


@pytest.mark.parametrize("which", [0, 1])
@pytest.mark.parametrize("damage", ["hole", "scattered", "fill value", "cloud"])
def test_holes_and_outliers(which, damage):
    images = observed(COARSE, SHARP)
    image, size = images[which], images[which].shape[1]
    if damage == "scattered":
        image[torch.rand(image.shape, generator=torch.Generator().manual_seed(0)) < 0.08] = torch.nan
    else:
        image[:, size // 4 : size // 2, : size // 2] = {"hole": torch.nan, "fill value": -9999, "cloud": 2}[damage]
    coarse, sharp = estimate_sensors(images)
    assert error(coarse, SCENE, COARSE) < 0.02 and error(sharp, SCENE, SHARP) < 0.03


def test_land_in_a_calm_sea_is_no_outlier():
    scene = make_scene(96, 96)
    scene[:, :, 20:] = 0.1
    sharp = respond(scene)
    squared_error = 1 + 0.01 * np.random.default_rng(0).standard_normal(sharp.shape) * (sharp > 0.11)
    assert (
        error(estimate_sensors(observed(degrade(scene, 4, 1.7), sharp * squared_error, noise=1e-4))[1], scene, sharp)
        < 0.01
    )


def test_dead_bands_are_left_out():
    coarse, sharp = observed(COARSE, SHARP)
    coarse[2], coarse[7], sharp[0], sharp[1] = torch.nan, 0, torch.nan, 0.25
    _, sensor = estimate_sensors([coarse, sharp])
    made = sensor(torch.tensor(SCENE)).numpy()
    assert sensor[0].matrix[2, [2, 7]].tolist() == [0, 0]
    assert np.isfinite(made).all() and made[1] == pytest.approx(0.25)
    assert made[2] == pytest.approx(SHARP[2], rel=0.01)


def test_constant_images():
    images = [torch.full((BANDS, 8, 8), 0.5), torch.full((3, 32, 32), 0.5)]
    for sensor, image in zip(estimate_sensors(images), images, strict=True):
        torch.testing.assert_close(sensor(torch.full((BANDS, 32, 32), 0.5)), image)


def test_is_deterministic_and_follows_the_dtype():
    images = observed(COARSE, SHARP)
    with torch.inference_mode(), torch.autocast("cpu"):
        first = nn.ModuleList(estimate_sensors(images)).state_dict()
    second = nn.ModuleList(estimate_sensors([image.double() for image in images])).state_dict()
    for name, value in first.items():
        assert (value.dtype, second[name].dtype) == (torch.float32, torch.float64)
        assert torch.equal(value, second[name].float())


@pytest.mark.parametrize("sensors", [None, [true_blur(), None]])
def test_different_places_get_a_warning(sensors):
    with pytest.warns(UserWarning, match="same place"):
        estimate_sensors(observed(COARSE, respond(make_scene(seed=5))), sensors)


def test_blind_fusion_is_as_good_as_with_known_sensors():
    images = observed(COARSE, SHARP, noise=0.01)
    known, blind = (
        (fuse(images, sensors, method="closed_form", progress=False).image.numpy() - SCENE).std()
        for sensors in ([true_blur(), SpectralResponse(RESPONSE)], None)
    )
    assert 20 * np.log10(blind / known) < 0.2


@pytest.mark.parametrize(
    ("coarse", "sharp", "options", "message"),
    [
        ((8, 8), (20, 20), {}, "ratio of 2.5"),
        ((16, 16), (40, 40), {}, "ratio of 2.5, at which no match"),
        ((8, 8), (32, 16), {}, "4 by 2"),
        ((8, 8), (33, 32), {}, "8x8.*33x32.*crop the sharp image to 32x32"),
        ((8, 8), (32, 32), {"grids": [Grid(2), None]}, "takes 16x16"),
        ((8, 8), (32, 32), {"sensors": [None]}, "2 images but 1 sensors"),
        ((8, 8), (32, 32), {"sensors": [Decimate(2), None]}, "check its ratio"),
        ((8, 8), (32, 32), {"sensors": [None, Decimate(2)]}, "give every sensor"),
        ((8, 8), (32, 32), {"sensors": [None, SpectralResponse(RESPONSE[:2])], "refine": True}, "has 3 bands"),
    ],
)
def test_refusals(coarse, sharp, options, message):
    with pytest.raises(ValueError, match=message):
        estimate_sensors(observed(COARSE[:, : coarse[0], : coarse[1]], SHARP[:, : sharp[0], : sharp[1]]), **options)


@pytest.mark.parametrize("fields", [(2.5,), (2, (0, 2)), (2, (0, 0), (np.nan, 0))])
def test_bad_grids_are_refused(fields):
    with pytest.raises(ValueError, match="must be"):
        Grid(*fields)
