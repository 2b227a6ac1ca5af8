"""The pieces of the adaptive method, against dense algebra, SciPy and planted truths."""

import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from torch import nn

from torchfusion import Blur, Decimate, SpectralResponse, Subsample, simulate
from torchfusion.core import blocks, pixel_matrices
from torchfusion.core.blocks import allocate
from torchfusion.core.randomness import normal, signs
from torchfusion.estimation.spectral_model import fit_spectral_model
from torchfusion.model.likelihood import Likelihood
from torchfusion.observations.images import observe
from torchfusion.operators.filters import NEIGHBOUR_WEIGHT, blur
from torchfusion.priors import edges
from torchfusion.priors.feature_weights import Regression, fit_feature_weights
from torchfusion.priors.learnt_mean import fit_prior_mean
from torchfusion.solvers import fourier, multilevel
from torchfusion.solvers.gaussian import GaussianPosterior


def randn(*shape, seed=0):
    return torch.randn(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def dense(operator, shape):
    return torch.stack([operator(unit.view(shape)).flatten() for unit in torch.eye(np.prod(shape)).double()], 1)


def test_edge_values_are_pooled_evenly_around_each_pixel():
    vertical, horizontal = randn(2, 4, 6), randn(2, 5, 5, seed=1)
    sides = [np.pad(vertical, ((0, 0), ends, (0, 0)), constant_values=np.nan) for ends in ((1, 0), (0, 1))]
    sides += [np.pad(horizontal, ((0, 0), (0, 0), ends), constant_values=np.nan) for ends in ((1, 0), (0, 1))]
    line = [NEIGHBOUR_WEIGHT, 1 - 2 * NEIGHBOUR_WEIGHT, NEIGHBOUR_WEIGHT]
    expected = ndimage.convolve(np.nanmean(sides, 0), np.outer(line, line)[None], mode="nearest")
    assert edges._around_pixels([vertical, horizontal]).numpy() == pytest.approx(expected)


def edge_prior(shape, leading):
    estimate = randn(*shape, seed=1).cumsum(1)
    statistics = edges.EdgeStatistics.of(estimate, 2 * torch.eye(shape[0]).double(), None, leading)
    return statistics.prior(estimate, 0.1 * randn(*shape, seed=3), None, torch.float64)


def dense_precision(prior):
    """Built edge by edge from the weights."""
    size, height, width = prior.mean.shape
    prior_leading = pixel_matrices.packed_size(prior.weights[0].roots)
    pixel = torch.eye(height * width).double().view(height, width, -1)
    total = edges.LEVEL_PRECISION * torch.eye(size * height * width).double()
    for weights, (down, right) in zip(prior.weights, [(1, 0), (0, 1)], strict=True):
        for row, column in np.ndindex(height - down, width - right):
            root = weights.roots[:, row, column][pixel_matrices.packed_indices(prior_leading, pixel.device)].tril()
            matrix = root @ root.T
            matrix = torch.block_diag(matrix, weights.numbers[row, column] * torch.eye(size - len(matrix)).double())
            difference = pixel[row + down, column + right] - pixel[row, column]
            total += torch.kron(matrix, torch.outer(difference, difference))
    whitener = torch.kron(prior.whitener.contiguous(), torch.eye(height * width).double())
    return whitener.T @ total @ whitener


@given(st.integers(1, 6), st.sampled_from([1, 3, 40]), st.sampled_from([1, 5, 30]), st.integers(0, 99))
def test_pixel_matrices_match_lapack(size, height, width, seed):
    roots = randn(height, width, size, size + 2, seed=seed)
    batch = roots @ roots.mT + 0.1 * torch.eye(size)
    matrices = batch.permute(2, 3, 0, 1).contiguous()
    torch.testing.assert_close(
        pixel_matrices.cholesky_(matrices.clone()).permute(2, 3, 0, 1).tril(), torch.linalg.cholesky(batch)
    )
    torch.testing.assert_close(
        pixel_matrices.mirror_(pixel_matrices.invert_(matrices.clone())).permute(2, 3, 0, 1), torch.linalg.inv(batch)
    )


@given(st.integers(1, 4), st.integers(1, 4), st.integers(1, 4), st.integers(2, 5))
def test_edge_prior_is_its_dense_matrix(size, leading, height, width):
    prior = edge_prior((size, height, width), leading)
    matrix = dense(prior.precision, prior.mean.shape)
    torch.testing.assert_close(matrix, dense_precision(prior))
    assert torch.linalg.eigvalsh(matrix)[0] > 0


def test_signs_are_fair_independent_and_seeded():
    like, shape = torch.empty(0), (4001, 67)  # no multiple of the bits in a word
    first, again, other = (signs(like, torch.Generator().manual_seed(seed), shape) for seed in (0, 0, 1))
    assert first.shape == shape and first.unique().tolist() == [-1, 1]
    assert torch.equal(first, again) and not torch.equal(first, other)
    words = first.flatten()[: 4000 * 64].view(4000, 64)
    assert words.mean(0).abs().max() < 0.07  # 4.5 standard errors
    assert (words.T @ words / 4000 - torch.eye(64)).abs().max() < 0.07


@pytest.mark.parametrize("white", [normal, signs])
def test_edge_perturbations_have_the_precision_as_covariance(white):
    prior, generator = edge_prior((3, 2, 3), leading=2), torch.Generator().manual_seed(0)
    draws = torch.stack([prior.perturbation(prior.mean, generator, white).flatten() for _ in range(3000)])
    expected = dense_precision(prior)
    scale = torch.outer(*[expected.diagonal().sqrt()] * 2)
    assert ((draws.T.cov() - expected) / scale).abs().max() < 0.1  # four standard errors


def test_an_edge_in_the_estimate_is_cheap_to_cross():
    step = torch.zeros(2, 8, 12).double()
    step[0, :, 6:] = 1
    statistics = edges.EdgeStatistics.of(step, 0.005 * torch.eye(2).double(), None, 2)
    prior = statistics.prior(step, torch.zeros_like(step), None, torch.float64)
    moved = torch.zeros_like(step)
    moved[0, :, 2:] = 1
    assert (step * prior.precision(step)).sum() < 0.02 * (moved * prior.precision(moved)).sum()


@pytest.mark.parametrize(
    "spatial",
    [
        nn.Sequential(Blur.box(3, "circular"), Subsample(2)),
        nn.Sequential(Blur(randn(2, 3).abs() / 4, "replicate"), Subsample(2, offset=1)),
        nn.Sequential(Blur.gaussian(0.8, 3), Decimate(2)),
    ],
)
@pytest.mark.parametrize("hole", [False, True])
def test_posterior_mean_matches_a_dense_solve(spatial, hole):
    sensors = [spatial, SpectralResponse(randn(2, 5).abs())]
    images = simulate(randn(5, 8, 6).cumsum(2), sensors, snr=[25, 25], seed=0)
    if hole:
        images[0][:, 1, 1] = images[1][0, 2:5, 3] = torch.nan
    observations = observe(images, sensors)
    model = fit_spectral_model(observations, 3)
    likelihood, prior = Likelihood.of(observations, model), edge_prior((3, 8, 6), leading=2)
    posterior = GaussianPosterior(likelihood, prior)

    precision = dense_precision(prior)
    negative_gradient, level = precision @ prior.mean.flatten(), model.subspace.expand(torch.zeros_like(prior.mean))
    for image, sensor, variance in zip(images, sensors, model.noise_variance, strict=True):
        forward = dense(lambda u, sensor=sensor: sensor(model.subspace.expand(u) - level), prior.mean.shape)
        weighted = forward.T * (image.isfinite() / variance[:, None, None]).flatten()
        precision = precision + weighted @ forward
        negative_gradient = negative_gradient + weighted @ (image - sensor(level)).nan_to_num().flatten()
    torch.testing.assert_close(
        posterior.mean().flatten(), torch.linalg.solve(precision, negative_gradient), rtol=1e-5, atol=1e-5
    )


def test_blocks_of_any_size_give_the_same_prior_and_preconditioner(monkeypatch):
    def results():
        sensors = [nn.Sequential(Blur.gaussian(1.0), Subsample(2)), SpectralResponse(randn(2, 5).abs())]
        images = simulate(randn(5, 11, 6).cumsum(2), sensors, snr=25, seed=0)
        images[1][:, 2:5, 3] = torch.nan
        observations, prior = observe(images, sensors), edge_prior((3, 11, 6), leading=2)
        posterior = GaussianPosterior(Likelihood.of(observations, fit_spectral_model(observations, 3)), prior)
        noise = posterior.perturbation(torch.Generator().manual_seed(0))
        return prior.typical, noise, posterior.precision(noise), posterior.solver(noise)

    whole = results()
    monkeypatch.setattr(blocks, "GROUP_VALUES", 1)
    monkeypatch.setattr(blocks, "STRIP_PIXELS", 1)
    monkeypatch.setattr(edges, "PRODUCT_PIXELS", 1)
    monkeypatch.setattr(fourier, "MATRIX_PIXELS", 1)
    for rows in (1, 2, 5):
        monkeypatch.setattr(edges, "LEAST_STRIP", rows)
        torch.testing.assert_close(results(), whole)


@pytest.mark.parametrize(("height", "width"), [(1, 1), (4, 7), (9, 6)])
def test_the_levels_interpolate_bilinearly_and_restrict_by_the_transpose(height, width):
    nodes = randn(1, height // 2 + 1, width // 2 + 1)
    expected = ndimage.map_coordinates(nodes[0].numpy(), np.indices((height, width)) / 2, order=1)
    np.testing.assert_allclose(multilevel.interpolate(nodes, (height, width))[0], expected, atol=1e-12)
    up = dense(lambda image: multilevel.interpolate(image, (height, width)), nodes.shape)
    torch.testing.assert_close(dense(multilevel.restrict, (1, height, width)), up.T)


def test_blur_matches_scipy():
    image = randn(2, 9, 11)
    expected = ndimage.gaussian_filter(image.numpy(), (0, 1.5, 1.5), mode="mirror", radius=5)
    np.testing.assert_allclose(blur(image, 1.5), expected, atol=1e-12)


def test_ridge_finds_the_family_that_matters():
    design, weights = randn(20, 600), torch.cat([0.1 * randn(1, 10, seed=1), torch.zeros(1, 10)], 1)
    fixed = torch.cat([randn(1, 600, seed=2), torch.ones(1, 600)])
    targets = 5 * fixed[:1] + weights @ design + 0.3 * randn(1, 600, seed=3)
    membership = torch.eye(2).double().repeat_interleave(10, 0)
    fit = fit_feature_weights(Regression(fixed, design, targets, 600), membership, rounds=3)
    assert (fit.weights - weights)[:, :10].abs().max() < 0.05
    assert fit.weights[:, 10:].norm() < 0.5 * torch.linalg.lstsq(design.T, (targets - 5 * fixed[:1]).T)[0][10:].norm()


@pytest.mark.parametrize(
    "planted", [lambda guide: guide[0].abs(), lambda guide: guide[1].roll(1, 1) - guide[1].roll(-1, 1)]
)
def test_prior_mean_learns_at_the_fine_scale_from_the_coarse(planted):
    guide = 100 * blur(randn(2, 64, 64), 1.0)
    unseen, sensor = planted(guide)[None], nn.Sequential(Blur.gaussian(1.0, padding="circular"), Subsample(2))
    seen = sensor(unseen) + 0.1 * randn(1, 32, 32, seed=1)
    coarse = observe([seen, unseen], [sensor, nn.Sequential()]).coarse
    mean = fit_prior_mean(guide, coarse, seen, coarse.complete, torch.Generator().manual_seed(0))(guide)
    assert (mean - unseen)[:, 1:-1, 1:-1].std() < 0.25 * unseen.std()


@pytest.mark.parametrize("dtype", [torch.float16, torch.float64])
def test_a_large_allocation_is_an_ordinary_tensor(dtype):
    stack = allocate(torch.zeros(1), (5, 1024, 1024), dtype).fill_(3)
    assert (stack.shape, stack.dtype, stack.data_ptr() % 64) == ((5, 1024, 1024), dtype, 0)
    assert torch.equal(pickle.loads(pickle.dumps(stack)), torch.full(stack.shape, 3, dtype=dtype))
