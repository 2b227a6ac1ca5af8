"""The adaptive method's intervals, against the bundled scene."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage, stats
from test_calibration import make_scene
from test_real_pairs import fused
from torch import nn

from torchfusion import Blur, SpectralResponse, Subsample, fuse_files, read_image, simulate, write_image
from torchfusion.cli import main
from torchfusion.datasets import indian_pines
from torchfusion.estimation.unexplained import Unexplained
from torchfusion.estimation.variogram import LAGS, variogram
from torchfusion.observations.images import observe

SCENE, WAVELENGTHS = indian_pines()
SPATIAL = nn.Sequential(Blur.gaussian(1.7), Subsample(4))
TRUTH = SCENE[::5, :96, :96]
SENSORS = [SPATIAL, SpectralResponse.from_sensor("ikonos", WAVELENGTHS[::5])]


def images():
    return simulate(TRUTH, SENSORS, [35, 35], seed=0)


def inside(result, truth=TRUTH):
    low, high = result.interval(0.9)
    return ((low <= truth) & (truth <= high)).float()


@pytest.fixture(scope="module")
def result():
    return fused(images(), SENSORS, "adaptive")


@pytest.mark.parametrize(("ratio", "sigma"), [(1, 1.0), (1, 1.7), (2, 2.5)])
def test_they_hold_on_one_grid_and_under_a_wide_blur(ratio, sigma):
    truth, sensors = TRUTH[:, :64, :64], [nn.Sequential(Blur.gaussian(sigma), Subsample(ratio)), SENSORS[1]]
    result = fused(simulate(truth, sensors, [35, 35], seed=0), sensors, "adaptive")
    assert 0.78 < inside(result, truth).mean() < 0.97


def test_the_interval_is_students_t_with_this_std(result):
    reach = stats.t(4).ppf(0.995) / stats.t(4).std()
    torch.testing.assert_close(result.interval(0.99)[1], result.image + reach * result.std)


def test_samples_agree_with_the_intervals_and_the_std(result):
    samples = result.sample(8, seed=0)
    for level in (0.5, 0.9, 0.99):
        low, high = result.interval(level)
        assert float(((low <= samples) & (samples <= high)).float().mean()) == pytest.approx(level, abs=0.03)
    assert float(((samples - result.image) / result.std).std()) == pytest.approx(1, abs=0.1)
    means, truth = (torch.nn.functional.avg_pool2d(each, 2) for each in (samples, TRUTH))
    # The truth is as likely as any of eight draws to be the least or the greatest of the nine.
    assert float(((means.amin(0) < truth) & (truth < means.amax(0))).float().mean()) == pytest.approx(7 / 9, abs=0.12)


def test_the_command_scores_a_file_of_std_as_the_interval(result, tmp_path, capsys):
    for name, image in (("x", result.image), ("truth", TRUTH), ("std", result.std)):
        write_image(tmp_path / f"{name}.npy", image)
    files = [str(tmp_path / f"{name}.npy") for name in ("x", "truth", "std")]
    assert not main(["score", *files[:2], "--std", files[2], "--freedom", "4", "--format", "csv"])
    scores = dict(zip(*(line.split(",") for line in capsys.readouterr().out.splitlines()), strict=True))
    assert float(scores[next(name for name in scores if "overage" in name)]) == pytest.approx(
        float(inside(result).mean()), abs=1e-3
    )
    assert main(["score", *files[:2], "--std", files[2], "--freedom", "2"])
    assert "above 2 degrees" in capsys.readouterr().err


@pytest.mark.parametrize("known", [True, False])
def test_std_is_the_size_of_the_error_under_heavy_noise(known):
    truth = TRUTH[:, :64, :64]
    result = fused(simulate(truth, SENSORS, [15, 15], seed=0), SENSORS if known else None, "adaptive")
    assert 0.6 < result.std.norm() / (result.image - truth).norm() < 1.7


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.floats(0.01, 1), st.floats(-2, 2), st.integers(0, 99))
def test_the_residual_finds_planted_white_texture_and_the_gain(size, gain, seed):
    generator = torch.Generator().manual_seed(seed)
    pan = torch.randn(1, 192, 192, generator=generator).cumsum(1).cumsum(2) / 50
    scene = torch.cat([pan, gain * pan + size * torch.randn(pan.shape, generator=generator)])
    sensors = [SPATIAL, SpectralResponse(torch.tensor([[1.0, 0.0]]))]
    left = Unexplained.of(observe([sensor(scene) for sensor in sensors], sensors, [None, None]), scene, 2)
    hidden = size**2 * 15 / 16  # the coarse image has one number for every 16 pixels
    assert 0.5 * hidden < left.white[1] < 1.2 * hidden
    assert left.white[0] < 1e-3 * hidden
    assert float(left.gain[1]) == pytest.approx(gain, abs=0.5 * size)


def test_they_hold_on_edges_and_band_by_band(result):
    slope = np.hypot(*np.gradient(TRUTH.mean(0).numpy()))
    assert float(inside(result).mean()) == pytest.approx(0.9, abs=0.05)
    assert inside(result)[:, slope > np.quantile(slope, 0.95)].mean() > 0.8
    assert inside(result).mean((1, 2)).quantile(0.1) > 0.75


@pytest.mark.parametrize("which", [0, 1])
def test_they_hold_in_a_hole(which):
    holed, ratio = images(), [4, 1][which]
    holed[which][:, 32 // ratio : 64 // ratio, 32 // ratio : 64 // ratio] = torch.nan
    assert 0.8 < inside(fused(holed, SENSORS, "adaptive"))[:, 36:60, 36:60].mean() < 0.99


def test_a_soft_sharp_image_is_named_and_a_coarse_one_with_no_blur_is_not(recwarn):
    coarse, sharp = simulate(TRUTH[:, :64, :64], SENSORS, [40, 60], seed=0)
    fused([TRUTH[:, :64:4, :64:4], sharp])
    assert not any("is soft" in str(each.message) for each in recwarn)
    with pytest.warns(UserWarning, match=r"images\[1\] is soft: it looks blurred by about 1\.[2-8] "):
        fused([coarse, ndimage.gaussian_filter(sharp, (0, 1.5, 1.5))])


def pan_pair():
    truth = torch.tensor(make_scene(96, 96)[::3]).float()
    return truth, *simulate(truth, [SPATIAL, SpectralResponse(torch.ones(1, 4) / 4)], 50, seed=0)


def test_a_sharp_image_that_is_mostly_noise_does_not_widen_them_to_its_own_size():
    truth = TRUTH[:, :48, :48]
    noisy = simulate(truth, [SPATIAL, SpectralResponse(torch.ones(1, len(truth)))], [25, 5], seed=0)
    with pytest.warns(UserWarning, match="do not look like the same place"):
        result = fused(noisy, None, "adaptive")
    assert 0.5 < result.std.square().mean().sqrt() / (result.image - truth).std() < 2.5


def test_they_hold_under_a_cloud():
    (truth, coarse, pan), squared = pan_pair(), (torch.arange(96) - 48).square()
    cloud = torch.exp(-(((squared[:, None] + squared) / 16**2) ** 2))
    result = fused([coarse, pan.lerp(1.2 * pan.max(), cloud)], [SPATIAL, None], "adaptive")
    assert 0.8 < inside(result, truth)[:, cloud > 0.5].mean() < 0.99


def test_they_hold_in_coarse_holes_that_only_a_panchromatic_image_sees():
    (truth, coarse, pan), lines = pan_pair(), torch.arange(96) % 48 >= 24
    holes = lines[:, None] & lines.roll(-12)
    result = fused([coarse.masked_fill(holes[::4, ::4], torch.nan), pan], [SPATIAL, None], "adaptive")
    assert 0.8 < inside(result, truth)[:, holes].mean() < 0.99


def test_they_hold_in_a_tile_that_lies_wholly_in_a_coarse_hole(tmp_path):
    truth = torch.tensor(make_scene(48, 288)[::3]).float()
    coarse, pan = simulate(truth, [SPATIAL, SpectralResponse(torch.ones(1, 4) / 4)], 50, seed=0)
    coarse[:, :, 36:] = torch.nan
    files = [tmp_path / "ms.npy", tmp_path / "pan.npy"]
    for file, image in zip(files, (coarse, pan), strict=True):
        np.save(file, image.numpy())
    options = {"method": "adaptive", "std": tmp_path / "s.tif", "tile": 48, "workers": 1}
    fuse_files(files, tmp_path / "o.tif", [SPATIAL, None], **options)
    error, std = read_image(tmp_path / "o.tif").data - truth, read_image(tmp_path / "s.tif").data
    assert 0.8 < (error.abs() < stats.t(4).ppf(0.95) / stats.t(4).std() * std)[..., 240:].float().mean() < 0.98


def test_the_variogram_of_a_ramp():
    ramp, usable = torch.arange(40.0).expand(1, 40, 40).clone(), torch.ones(40, 40, dtype=torch.bool)
    ramp[0, 7, 7], usable[7, 7] = 1e3, False
    # Half the pairs lie along the ramp, and differ by their lag.
    torch.testing.assert_close(variogram(ramp, usable)[0], torch.tensor(LAGS).double() ** 2 / 4)


def test_they_hold_where_the_sharp_bands_are_no_mix_of_the_coarse_ones():
    truth = SCENE[[45, 70, 120, 170], :96, :96]
    pair = [simulate(truth, [SPATIAL], 45, seed=0)[0], images()[1]]
    result = fused(pair, method="adaptive")
    assert inside(result, truth).mean() > 0.85
    assert result.std.norm() < 2 * (result.image - truth).norm()


def test_tiles_have_the_std_of_the_whole(tmp_path, result):
    files = [tmp_path / "hs.npy", tmp_path / "ms.npy"]
    for file, image in zip(files, images(), strict=True):
        np.save(file, image.numpy())
    fuse_files(files, tmp_path / "o.tif", SENSORS, method="adaptive", std=tmp_path / "s.tif", tile=48, workers=1)
    ratios = torch.nn.functional.avg_pool2d(read_image(tmp_path / "s.tif").data / result.std, 48)
    assert ratios.min() > 0.9 and ratios.max() < 1.1


def test_rounding_does_not_move_them_where_the_subspace_has_every_band():
    pair = [simulate(SCENE[[45, 70, 120, 170]], [SPATIAL], 60, seed=0)[0], images()[1]]
    first, second = (fused([pair[0] * factor, pair[1]], method="adaptive") for factor in (1, 1 + 1e-6))
    assert first.diagnostics["subspace"] == 8
    assert float(first.std.norm() / second.std.norm()) == pytest.approx(1, abs=0.01)
