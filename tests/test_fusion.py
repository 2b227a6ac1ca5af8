"""`fuse` on the inputs that break similar tools."""

import pickle
import subprocess
import sys
import warnings

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from dense_problems import normalised, response, smooth_scene
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

from torchfusion import HMC, Blur, Decimate, SpectralResponse, Subsample, datasets, fuse, metrics, simulate

pytestmark = pytest.mark.filterwarnings("ignore::torchfusion.ConvergenceWarning")
BAYESIAN = {
    "hmc": HMC(draws=8, burn_in=2),
    "paper": HMC.paper(draws=8, burn_in=2, leapfrog_steps=(5, 6)),
    "closed_form": "closed_form",
    "adaptive": "adaptive",
}
every_method = pytest.mark.parametrize("method", BAYESIAN.values(), ids=BAYESIAN)


def pair(truth=None, snr=35, coarse=None):
    truth = smooth_scene(24, 24, bands=8).float() if truth is None else truth
    sensors = [coarse or nn.Sequential(Blur.gaussian(1.0), Subsample(4)), response(3, len(truth))]
    return truth, simulate(truth, sensors, snr, seed=0), sensors


@every_method
@pytest.mark.parametrize("level", [0.5, 0.0])
def test_a_constant_scene_stays_constant(method, level):
    truth, images, sensors = pair(torch.full((8, 16, 16), level), np.inf)
    result = fuse(images, sensors, method=method, seed=0)
    torch.testing.assert_close(result.image, truth, atol=1e-5, rtol=0)
    assert result.std.isfinite().all()


def test_every_ratio_has_the_right_shape_no_shift_and_a_smaller_one_scores_higher():
    truth, scores = smooth_scene(96, 96, bands=8, materials=5).float(), []
    for ratio in (1, 2, 3, 4, 6, 8, 32):
        _, images, sensors = pair(truth, coarse=Decimate(ratio))
        noise = [sensor(truth).square().mean((1, 2)) * 10**-3.5 for sensor in sensors]  # its estimate varies by more
        image = fuse(images, sensors, method="closed_form", noise_variance=noise).image
        scores.append(float(metrics.rsnr(image, truth)))
        assert all(metrics.rsnr(image.roll(step, (1, 2)), truth) < scores[-1] for step in ((0, 1), (1, 0), (-1, -1)))
    assert scores == sorted(scores, reverse=True)


@given(st.sampled_from([2, 3, 4]), st.integers(1, 4), st.booleans())
def test_interpolation_returns_a_ramp_wherever_the_sensor_puts_its_pixels(ratio, taps, blocks):
    ramp = (torch.arange(36.0)[:, None] + 2 * torch.arange(36.0)).expand(4, -1, -1).double()
    _, images, sensors = pair(
        ramp, np.inf, nn.Sequential(Blur.box(taps), Decimate(ratio) if blocks else Subsample(ratio, 1))
    )
    image = fuse(images, sensors, method="bicubic").image
    torch.testing.assert_close(image[:, 12:24, 12:24], ramp[:, 12:24, 12:24], atol=1e-4, rtol=0)


def test_a_ragged_sharp_image_is_fused_where_the_geometry_is_certain():
    truth, images, sensors = pair(smooth_scene(33, 32, bands=8), coarse=Decimate(4))
    assert fuse(images, sensors, method="closed_form").image.shape == truth.shape
    with pytest.raises(ValueError, match=r"8x8.*33x32.*crop the sharp image to 32x32"):
        fuse(images, [Subsample(4), sensors[1]], method="closed_form")


@pytest.mark.parametrize("blind", [False, True])
def test_bands_last_is_refused_with_the_permutation(blind):
    _, images, sensors = pair()
    with pytest.raises(ValueError, match=r"permute\(2, 0, 1\)"):
        fuse([image.permute(1, 2, 0) for image in images], None if blind else sensors)


@every_method
@pytest.mark.parametrize("snr", [35, np.inf])
def test_dead_bands_and_fewer_pixels_than_bands(method, snr):
    truth = smooth_scene(16, 16, bands=30).float()
    truth[3], truth[17] = 0, 0.25
    _, images, sensors = pair(truth, snr)
    images[0][3], images[0][17] = 0, 0.25
    result = fuse(images, sensors, method=method, seed=0)
    assert result.std.isfinite().all()
    torch.testing.assert_close(result.image[[3, 17]], truth[[3, 17]], atol=1e-5, rtol=0)
    assert metrics.rsnr(result.image, truth) > metrics.rsnr(fuse(images, sensors, method="bicubic").image, truth)


@every_method
@pytest.mark.parametrize("scale", [2047, 1e-6])
def test_the_output_scales_with_the_inputs(method, scale):
    _, images, sensors = pair()
    plain, scaled = (fuse([factor * x for x in images], sensors, method=method, seed=0) for factor in (1, scale))
    torch.testing.assert_close(scaled.image / scale, plain.image, atol=2e-3, rtol=0)
    torch.testing.assert_close(scaled.std / scale, plain.std, atol=1e-6, rtol=0.1)
    torch.testing.assert_close(scaled.noise_variance[0] / scale**2, plain.noise_variance[0], atol=0, rtol=0.02)


def test_a_dead_detector_in_the_coarse_image_spoils_no_other_band():
    truth, wavelengths = datasets.indian_pines()
    truth, sensors = truth[:60, :48, :48], [Decimate(4), SpectralResponse.from_sensor("ikonos", wavelengths[:60])]
    images, others = simulate(truth, sensors, 35, seed=0), [band for band in range(60) if band not in (14, 25, 45)]
    whole = fuse(images, sensors, method="closed_form").image
    images[0][[14, 25, 45]] = 0
    damaged = fuse(images, sensors, method="closed_form").image
    assert damaged[[14, 25, 45]].abs().max() < 1e-6
    # What the dead bands gave to the last sharp band passes for its noise, and it is smoothed a little more.
    assert metrics.rsnr(damaged[others], truth[others]) > metrics.rsnr(whole[others], truth[others]) - 0.3


def test_a_sharp_image_in_other_units_gets_a_warning_and_a_way_out():
    truth, (coarse, sharp), sensors = pair(smooth_scene(48, 48, bands=8).float())
    with pytest.warns(UserWarning, match="refine=True"):
        fuse([coarse, 2047 * sharp], sensors, method="closed_form")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        right = fuse([coarse, sharp], sensors, method="closed_form").image
        refined = fuse([coarse, 2047 * sharp], sensors, method="closed_form", refine=True).image
    assert metrics.rsnr(refined, truth) > metrics.rsnr(right, truth) - 1


def test_a_hook_on_an_operator_counts():
    truth, images, sensors = pair(coarse=Decimate(4))
    expected = metrics.rsnr(fuse(images, sensors, method="closed_form").image, truth)
    sensors[0].register_forward_hook(lambda module, inputs, output: 2 * output)
    image = fuse([2 * images[0], images[1]], sensors, method="closed_form").image
    assert metrics.rsnr(image, truth) > expected - 0.5


def test_a_result_does_not_change_when_its_sensors_do():
    _, images, sensors = pair(coarse=nn.Sequential(Blur(normalised(3, 3)), Subsample(4)))
    first, second = (fuse(images, sensors, method="closed_form") for _ in range(2))
    expected = first.sample(seed=0)
    sensors[0][0].kernel.mul_(0.3)
    assert torch.equal(second.sample(seed=0), expected)


def test_arrays_of_any_real_dtype_and_layout():
    _, images, sensors = pair()
    counts = [(4000 * image).round().numpy() for image in images]
    expected = fuse([torch.tensor(array) for array in counts], sensors, method="closed_form").image
    for form in (lambda a: a.astype(">u2"), lambda a: torch.tensor(a).to(torch.uint16), lambda a: a[::-1].copy()[::-1]):
        assert torch.equal(fuse([form(array) for array in counts], sensors, method="closed_form").image, expected)
    assert fuse([array.astype(float) for array in counts], sensors, method="closed_form").image.dtype == torch.float64


@every_method
def test_the_order_of_the_images_does_not_matter(method):
    truth, images, sensors = pair()
    forward, backward = (fuse(images[::step], sensors[::step], method=method, seed=0) for step in (1, -1))
    assert metrics.rsnr(backward.image, truth) == pytest.approx(float(metrics.rsnr(forward.image, truth)), abs=1)
    assert [len(variance) for variance in backward.noise_variance] == [3, 8]


@every_method
def test_the_callers_autograd_and_precision_modes_change_nothing(method):
    _, images, sensors = pair()
    expected = fuse(images, sensors, method=method, seed=3)
    for mode in (torch.no_grad, torch.inference_mode, lambda: torch.autocast("cpu")):
        with mode():
            _, images, sensors = pair()
            result = fuse(images, sensors, method=method, seed=3)
            assert torch.equal(result.image, expected.image)
            assert torch.equal(result.std, expected.std)


def test_a_users_module_works_under_inference_mode_and_in_another_dtype():
    truth, images, sensors = pair(coarse=Decimate(4))
    expected = fuse(images, sensors, method="closed_form").image
    with torch.inference_mode():
        camera = nn.Conv2d(8, 3, 1, bias=False)
        camera.weight.copy_(sensors[1].matrix[..., None, None])
        result = fuse([image.double() for image in images], [nn.AvgPool2d(4), camera], method="closed_form")
        sampled = fuse(images, [nn.AvgPool2d(4), camera], method=BAYESIAN["hmc"], seed=0)
    assert metrics.rsnr(result.image, truth) == pytest.approx(float(metrics.rsnr(expected, truth)), abs=0.3)
    assert metrics.rsnr(sampled.image, truth) > metrics.rsnr(expected, truth) - 2


@every_method
def test_seeds_and_global_state(method):
    _, images, sensors = pair()
    before = torch.get_rng_state(), np.random.get_state()[1].copy()
    first, second = (fuse(images, sensors, method=method, seed=seed) for seed in (0, 1))
    assert not torch.equal(first.std, second.std)
    assert torch.equal(before[0], torch.get_rng_state())
    assert (before[1] == np.random.get_state()[1]).all()
    repeats = []
    for _ in range(2):
        torch.manual_seed(5)
        repeats.append(fuse(images, sensors, method=method).std)
    assert torch.equal(*repeats)


def test_importing_changes_no_global_state_and_loads_nothing_heavy():
    script = """
import sys, torch
state = lambda: (torch.get_rng_state().tolist(), torch.get_default_dtype(), torch.get_num_threads())
before = state()
import torchfusion
assert state() == before
assert not {"matplotlib", "tensorboard", "h5py", "dask", "tifffile", "scipy", "natsort"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_long_chain_keeps_no_more_images_than_a_short_one_and_no_graph():
    _, images, sensors = pair(smooth_scene(48, 48, bands=8).float())
    images[0].requires_grad_()
    results = [fuse(images, sensors, method=HMC(draws, 0), seed=0) for draws in (5, 55)]
    short, long = (len(pickle.dumps(result)) for result in results)
    assert long - short < 2 * results[0].image.nbytes
    assert not results[1].image.requires_grad


@every_method
def test_holes_are_filled_from_the_other_image_with_a_larger_std(method):
    truth, images, sensors = pair(smooth_scene(40, 40, bands=8, materials=5).float())
    whole = fuse(images, sensors, method=method, seed=0)
    images[0][:, 1:4, 1:4] = torch.nan
    images[1][:, 24:34, 24:34] = torch.inf
    has_nodata = fuse(images, sensors, method=method, seed=0)
    assert has_nodata.observed.all()
    for hole in (np.s_[:, 5:12, 5:12], np.s_[:, 24:34, 24:34]):
        assert metrics.rsnr(has_nodata.image[hole], truth[hole]) > 17
    if method is not BAYESIAN["paper"]:  # ten short sweeps of it hardly move
        assert has_nodata.std[:, 24:34, 24:34].mean() > 1.1 * whole.std[:, 24:34, 24:34].mean()


@every_method
@pytest.mark.filterwarnings("ignore:.*disagrees")  # these spectra are too rough to interpolate a band of
def test_what_no_sensor_saw_is_marked_and_band_numbers_stay(method):
    truth, images, sensors = pair(coarse=Decimate(4))
    images[0][2] = images[0][:, :2, :2] = images[1][:, :8, :8] = torch.nan
    result = fuse(images, sensors, method=method, seed=0)
    expected = torch.ones_like(truth, dtype=torch.bool)
    expected[2] = expected[:, :8, :8] = False
    expected[:, 7, 7] = result.observed[:, 7, 7]  # the very corner may go either way
    assert torch.equal(result.observed, expected)
    assert result.image.isfinite().all()
    assert metrics.rsnr(result.image[3:, 8:], truth[3:, 8:]) > 18


def test_intervals_are_gaussian_quantiles_and_a_baseline_has_none():
    _, images, sensors = pair()
    result = pickle.loads(pickle.dumps(fuse(images, sensors, method="closed_form", seed=0)))
    low, high = result.interval(0.9)
    torch.testing.assert_close(high - low, 2 * 1.6448536 * result.std)
    with pytest.raises(ValueError, match="between 0 and 1"):
        result.interval(90)
    baseline = fuse(images, sensors, method="bicubic")
    assert baseline.std is None
    for ask in (baseline.interval, baseline.sample, baseline.noise_interval):
        with pytest.raises(ValueError, match="use"):
            ask()


def test_the_reference_steers_nothing(tmp_path):
    truth, images, sensors = pair()
    logged = fuse(images, sensors, method=BAYESIAN["hmc"], seed=0, reference=truth, log_dir=tmp_path)
    assert torch.equal(logged.image, fuse(images, sensors, method=BAYESIAN["hmc"], seed=0).image)


@settings(max_examples=12)
@given(st.integers(1, 4), st.integers(1, 5), st.integers(1, 6), st.integers(1, 3), st.sampled_from(list(BAYESIAN)))
def test_any_tiny_problem_gives_a_finite_image(rows, columns, bands, ratio, name):
    truth = smooth_scene(rows * ratio, columns * ratio, bands).float()
    sensors = [Decimate(ratio), response(1, bands)]
    result = fuse(simulate(truth, sensors, 30, seed=0), sensors, method=BAYESIAN[name], seed=0)
    assert result.image.shape == truth.shape
    assert (result.image + result.std).isfinite().all()


class Resize(nn.Module):
    def forward(self, scene):
        return F.interpolate(scene, (10, 10), mode="bilinear", antialias=True)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x, s: {"images": x[0]}, "list of two or more"),
        (lambda x, s: {"images": [x[0], x[1][0]]}, r"images\[1\].*image\[None\]"),
        (lambda x, s: {"images": [x[0], x[1][None]]}, "same batch size"),
        (lambda x, s: {"images": [x[0], x[1] * 1j]}, "real numbers"),
        (lambda x, s: {"images": [x[0], "ms.tif"]}, "not a str"),
        (lambda x, s: {"images": [x[0] * torch.nan, x[1]]}, r"images\[0\] is NaN"),
        (lambda x, s: {"sensors": s[:1]}, "one entry for each"),
        (lambda x, s: {"sensors": s[::-1]}, "order of the images"),
        (lambda x, s: {"sensors": [s[0], lambda scene: scene]}, "nn.Module"),
        (lambda x, s: {"sensors": [s[0], SpectralResponse(torch.ones(3, 9))]}, "takes 9 bands"),
        (lambda x, s: {"sensors": [s[0], SpectralResponse(torch.ones(2, 8))]}, r"sensors\[1\]"),
        (lambda x, s: {"sensors": [nn.MaxPool2d(4), s[1]]}, "not linear"),
        (lambda x, s: {"sensors": [nn.Sequential(s[0], nn.ReLU()), s[1]]}, "not linear"),
        (lambda x, s: {"sensors": [s[0], nn.Conv2d(8, 3, 1)]}, "not linear"),
        (lambda x, s: {"images": [torch.ones(8, 10, 10), x[1]], "sensors": [Resize(), s[1]]}, "whole number"),
        (lambda x, s: {"method": "best"}, "one of hmc"),
        (lambda x, s: {"noise_variance": 0.1}, "one entry per image"),
        (lambda x, s: {"noise_variance": [1, [1, 1]]}, "3 bands"),
        (lambda x, s: {"noise_variance": [1, -1]}, "not negative"),
        (lambda x, s: {"reference": x[1]}, "reference has shape"),
        (lambda x, s: {"seed": 0.5}, "seed"),
        (lambda x, s: {"checkpoint": "unused.pt"}, "only the samplers"),
        (lambda x, s: {"method": HMC(extra_prior=lambda scene: scene.detach().sum())}, "extra_prior"),
    ],
)
def test_refusals_name_the_cause(change, message):
    _, images, sensors = pair()
    with pytest.raises(ValueError, match=message):
        fuse(**{"images": images, "sensors": sensors, "method": "closed_form"} | change(images, sensors))
