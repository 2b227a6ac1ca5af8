"""The pieces of the model of a real pair, against SciPy, Gaussians worked by hand, and planted truths."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage
from test_calibration import MODES, degrade, make_scene, observed, respond

from torchfusion.core.conjugate_gradients import conjugate_gradients
from torchfusion.operators.psf import PSF
from torchfusion.pair import sharp_psf
from torchfusion.pair.canonical import Canonical
from torchfusion.pair.filled import Filled, excerpt
from torchfusion.pair.geometry import GeometryFit
from torchfusion.pair.images import PairImages
from torchfusion.pair.kernel import Kernel, KernelFamily
from torchfusion.pair.noise import flat_region_noise
from torchfusion.pair.search import search

SCENE = make_scene(96, 96)
SHARP, PIXELS = respond(SCENE), np.indices((41, 41))


def on_grid(coarse, sharp):
    return PairImages.on_grid(*map(Filled.of, observed(coarse, sharp)), (0, 0), 4)


def fitted(coarse, sharp):
    return GeometryFit(on_grid(coarse, sharp), KernelFamily(4, torch.zeros(2, dtype=torch.float64))).run()


def spot(centre, variance):
    """A Gaussian of unit mass. Blurs add their variances to its own."""
    squares = (PIXELS - np.reshape(centre, (2, 1, 1))) ** 2 / np.reshape(variance, (2, 1, 1))
    return np.exp(-squares.sum(0) / 2)[None] / (2 * np.pi * np.sqrt(np.prod(variance)))


@pytest.mark.parametrize("padding", list(MODES))
def test_a_kernel_correlates_as_scipy_does(padding):
    profiles = np.array([[0.1, 0.2, 0.3, 0.4, 0], [0, 0.5, 0.25, 0.15, 0.1]])
    expected = ndimage.correlate(SHARP, np.outer(*profiles)[None], mode=MODES[padding])
    assert Kernel(torch.tensor(profiles), padding)(torch.tensor(SHARP)).numpy() == pytest.approx(expected)


SHIFTS, VARIANCES = st.tuples(*[st.floats(-2, 2)] * 2), st.tuples(*[st.floats(-0.4, 1)] * 2)


@given(SHIFTS, VARIANCES)
def test_a_sharp_sensors_psf_has_the_moments_asked_for(shift, variance):
    psf = sharp_psf.with_moments(torch.tensor(shift).double(), torch.tensor(variance).double())
    places = np.indices(psf.taps.shape).reshape(2, -1) + np.reshape(psf.start, (2, 1))
    taps = psf.taps.flatten().numpy()
    assert places @ taps == pytest.approx(shift, abs=1e-5)
    assert (places - np.reshape(shift, (2, 1))) ** 2 @ taps == pytest.approx(variance, abs=1e-5)


@given(SHIFTS, VARIANCES)
def test_undoing_it_moves_a_spot_back_and_restores_its_width(shift, variance):
    """A sensor that looks `shift` further on shows the spot so much earlier."""
    psf = sharp_psf.with_moments(torch.tensor(shift).double(), torch.tensor(variance).double())
    seen = spot(20 - np.array(shift), 6 + np.array(variance))
    restored, true = sharp_psf.undone(torch.tensor(seen), psf, sharp_psf.EXACT).numpy(), spot((20, 20), (6, 6))
    assert np.abs(restored - true).max() < 0.02 * true.max()


def test_a_cautious_inverse_lets_less_noise_through():
    line = torch.tensor([0.25, 0.5, 0.25], dtype=torch.float64)
    psf = PSF(torch.outer(line, line), (-1, -1))
    exact, cautious = (sharp_psf.inverse(psf, each).noise_gain for each in (sharp_psf.EXACT, sharp_psf.REGULARISED))
    assert cautious < 1 < exact


def test_canonical_channels_have_the_planted_signal_to_noise_ratios():
    rng = np.random.default_rng(0)
    low, noise = rng.standard_normal((2, 100, 100)), rng.standard_normal((3, 100, 100))
    coarse = respond(np.stack([3 * low[0], low[1], 0 * low[0]]) + noise, rng.standard_normal((3, 3)))
    found = Canonical.fit(
        torch.tensor(coarse), torch.tensor(respond(low, [[1, 2], [0, 1]])), torch.ones(100, 100).double()
    )
    assert found.snr.tolist() == pytest.approx([9, 1], rel=0.06)


@settings(max_examples=10)
@given(st.tuples(*[st.integers(-16, 16)] * 2).filter(lambda shift: max(map(abs, shift)) > 3))
def test_the_search_comes_within_a_quarter_of_a_coarse_pixel(shift):
    coarse = degrade(np.roll(SCENE, np.negative(shift), (1, 2)), 4, 1.7)
    assert search(on_grid(coarse, 3 - SHARP), 5).tolist() == pytest.approx(shift, abs=1)


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_it_finds_nothing_in_another_place(seed):
    assert not search(on_grid(degrade(make_scene(96, 96, seed), 4, 1.7), SHARP), 5).any()


@pytest.mark.parametrize("gamma", [1, 2.2])
def test_the_fit_finds_shift_width_and_tone_curve_together(gamma):
    fit = fitted(degrade(SCENE, 4, 1.5, (0.8, -1.3)), SHARP ** (1 / gamma))
    assert fit.kernel.centre.tolist() == pytest.approx([0.8, -1.3], abs=0.03)
    assert fit.kernel.variance(4).sqrt().tolist() == pytest.approx([1.5, 1.5], rel=0.03)
    assert fit.gamma == pytest.approx(gamma, rel=0.03) and fit.displacement.field.abs().max() < 0.1


def test_no_tone_curve_is_steeper_than_a_displays():
    assert 2.2 < fitted(degrade(SCENE, 4, 1.5), SHARP ** (1 / 5)).gamma <= 2.8


def test_it_follows_parallax_over_a_few_coarse_pixels():
    nodes = 4.0 * np.indices((24, 24))
    lean = 2 * np.sin(nodes[::-1] * np.pi / 16)
    coarse = np.stack([ndimage.map_coordinates(band, nodes + lean, mode="mirror") for band in degrade(SCENE, 1, 1.7)])
    fit = fitted(coarse, SHARP)
    assert (fit.displacement.field.numpy() - lean).std() < 0.2 * lean.std()


def test_noise_is_measured_beside_strong_texture():
    deviations = [0.004, 0.008, 0.016]
    image = np.cos(np.linspace(0, np.pi, 96))[:, None] + (np.arange(96) < 48) * (SHARP - SHARP.mean())
    image += np.reshape(deviations, (3, 1, 1)) * np.random.default_rng(0).standard_normal(image.shape)
    assert flat_region_noise(Filled.of(torch.tensor(image))).sqrt().tolist() == pytest.approx(deviations, rel=0.15)


def test_and_where_nothing_bright_is_flat():
    rng = np.random.default_rng(0)
    image = 1 + (np.arange(96) < 32) * (0.5 + 0.1 * rng.standard_normal((1, 96, 96)))
    image += 0.01 * rng.standard_normal(image.shape)
    assert float(flat_region_noise(Filled.of(torch.tensor(image))).sqrt()) == pytest.approx(0.01, rel=0.3)


def test_speckle_is_measured_in_a_band_that_brightens_faster_than_the_others():
    ramp = np.linspace(0, 1, 96)[:, None] * np.ones(96)
    clean = np.stack([0.02 + ramp, 2 + 0.2 * ramp])
    noise = 0.1 * clean * np.random.default_rng(0).standard_normal(clean.shape)
    found = flat_region_noise(Filled.of(torch.tensor(clean + noise))).sqrt()
    assert found.tolist() == pytest.approx(noise.std((1, 2)), rel=0.15)


def test_an_excerpt_keeps_each_coarse_pixel_over_its_sharp_ones():
    coarse = torch.arange(500.0 * 7).view(1, 500, 7)
    sharp = torch.kron(coarse, torch.ones(1, 3, 3))
    sharp[:, :300] = torch.nan
    part, under = excerpt(coarse, sharp, 3)
    assert part.shape == (1, 96, 7) and part.isfinite().float().mean() > 0.85 and under.isfinite().all()
    assert torch.equal(part[part.isfinite()], under[:, ::3, ::3][part.isfinite()])


def test_a_bad_start_does_conjugate_gradients_no_harm():
    diagonal, rhs = torch.linspace(1, 100, 50).double(), torch.ones(50).double()
    solution, _ = conjugate_gradients(lambda x: diagonal * x, rhs, torch.clone, 0, 2, 1e6 * rhs.cumsum(0).cos())
    assert solution @ (diagonal * solution) - 2 * solution @ rhs < 0


@pytest.mark.parametrize("seed", range(3))
def test_noise_in_the_dark_does_not_pass_for_a_tone_curve(seed):
    rng = np.random.default_rng(seed)
    lights = ndimage.gaussian_filter(1.0 * (rng.random(SCENE.shape[1:]) < 0.002), 2)
    scene = 0.1 * SCENE + lights / lights.max() * (rng.random((len(SCENE), 1, 1)) + 0.5)
    pan = scene.mean(0, keepdims=True)
    pan = pan + 0.3 * np.sqrt(pan * pan.mean()) * rng.standard_normal(pan.shape)
    assert fitted(degrade(scene, 4, 1.7), pan).gamma == 1
