"""The closed form that `FusionLayer` and the method "closed_form" share, against dense algebra and known scenes."""

import numpy as np
import pytest
import torch
from dense_problems import GEOMETRIES, laplacian_matrix, problem, response, smooth_scene, uniform
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import fft, linalg
from test_real_pairs import db
from torch import nn

from torchfusion import Blur, Decimate, FusionLayer, SpectralResponse, Subsample, fuse, simulate
from torchfusion.core.transforms import RealTransform
from torchfusion.datasets import indian_pines
from torchfusion.kriging import grids as constants
from torchfusion.kriging.grids import Grids
from torchfusion.kriging.guide import Guide
from torchfusion.kriging.model import Pair, kriged
from torchfusion.kriging.statistics import field_variance, leading_axes
from torchfusion.methods.base import Run
from torchfusion.methods.closed_form import ClosedForm
from torchfusion.observations.images import observe


def grids_of(matrices):
    rows, columns = (matrix[None, None] for matrix in matrices)
    return Grids.of(rows, columns, lambda size: RealTransform(size, False, rows.device), torch.float64)


def line_covariance(length, coarse_length):
    offset = (constants.LENGTH * length / coarse_length) ** -2
    stiffness = offset * np.eye(length) + laplacian_matrix((1, length), periodic=False)
    return linalg.fractional_matrix_power(stiffness, -constants.POWER).real


@pytest.mark.parametrize("name", ["circular", "circular, ragged", "reflect, even kernel", "replicate, blocks"])
def test_the_residual_is_kriged_as_by_dense_matrices(name):
    truth, (coarse, sharp), (sensor, camera) = case = problem(name)
    matrices = case.observations().coarse.spatial.matrices
    grids, deviations = grids_of([matrices.rows, matrices.columns]), [torch.full((1, n), 2e-3).double() for n in (5, 2)]
    model, regressors, _ = found = kriged(Pair(coarse[None], sharp[None], deviations, sensor, camera.matrix), grids)

    units = torch.eye(truth[0].numel()).double().view(-1, *truth.shape[1:])
    sampling = sensor(units).flatten(1).T.numpy()
    covariance = np.kron(*map(line_covariance, truth.shape[1:], coarse.shape[1:]))
    covariance /= np.diag(sampling @ covariance @ sampling.T).mean()
    trend = model.mean + model.deviation * model.gain @ torch.cat(regressors, 1).flatten(2)
    expected, axes = trend[0].numpy(), model.axes[0].numpy()
    residual = axes.T @ (coarse.flatten(1).numpy() - expected @ sampling.T) / 2e-3
    for axis, variance, values in zip(axes.T, model.variance.flatten().numpy(), residual, strict=True):
        cross = variance * covariance @ sampling.T
        expected = expected + 2e-3 * np.outer(
            axis, cross @ np.linalg.solve(sampling @ cross + np.eye(len(values)), values)
        )
    assert model.variance.max() > 1
    np.testing.assert_allclose(found.image(grids)[0].flatten(1), expected, atol=1e-7)


@pytest.mark.parametrize("name", GEOMETRIES)
def test_every_geometry_is_near_the_best_linear_map_of_the_sharp_image(name):
    (height, width), sensors = GEOMETRIES[name]
    truth = smooth_scene(4 * height, 4 * width)
    images = simulate(truth, sensors, 35, seed=0)
    sharp = max(images, key=lambda image: image.shape[2]) if name != "ratio 1" else images[1]
    design = torch.cat([sharp, torch.ones_like(sharp[:1])]).flatten(1).T
    best = (design @ torch.linalg.lstsq(design, truth.flatten(1).T).solution).T.view_as(truth)
    if name == "holes":
        images[0][:, 1, 2] = images[0][3, 2, 4] = images[1][:, 4:6, 6:8] = torch.nan
    assert db(fuse(images, sensors, method="closed_form", reconcile=False).image.nan_to_num(truth.mean()), truth) > db(
        best, truth
    )


def test_the_guide_is_filtered_as_by_one_who_knows_its_spectrum():
    size, generator = 96, np.random.default_rng(0)
    levels = 4 * np.sin(np.pi * np.arange(size) / (2 * size)) ** 2
    spectrum = 0.5 * (0.01 + levels[:, None] + levels) ** -1.5
    clean = fft.idctn(np.sqrt(spectrum) * generator.standard_normal((size, size)), norm="ortho")
    noisy = clean + generator.standard_normal((size, size))
    best = fft.idctn(fft.dctn(noisy, norm="ortho") * spectrum / (spectrum + 1), norm="ortho")
    grids, sharp = grids_of([torch.eye(size).double()[::4]] * 2), torch.tensor(noisy)[None, None]
    mean, amplitudes = sharp.mean((2, 3), keepdim=True), grids.cosines.analyse(sharp - sharp.mean())
    guide = Guide.fit(mean, amplitudes, torch.ones(1, 1).double(), grids)
    found = (guide.regressors(amplitudes, grids)[0] / guide.whitener + mean).squeeze().numpy()
    assert ((found - clean) ** 2).mean() < 1.1 * ((best - clean) ** 2).mean()


def test_the_axes_stay_apart_in_float32_beside_a_far_stronger_one():
    vectors = torch.linalg.qr(uniform(3, 3) - 0.5).Q.float()
    axes = leading_axes((vectors * torch.tensor([3e6, 1e3, 1]) @ vectors.T)[None], 3)[0]
    torch.testing.assert_close((axes.T @ vectors).abs(), torch.eye(3), atol=0.02, rtol=0)


def test_a_grey_photograph_with_no_noise_has_finite_gradients():
    truth, sensors = smooth_scene(16, 16).float(), [Decimate(2), SpectralResponse(torch.full((3, 5), 0.2))]
    images = [sensor(truth)[None].requires_grad_() for sensor in sensors]
    FusionLayer(sensors)(*images).square().sum().backward()
    assert all(image.grad.isfinite().all() for image in images)


@given(st.integers(0, 99), st.integers(1, 4))
def test_the_leading_axes_span_those_of_eigh(seed, count):
    vectors = torch.linalg.qr(uniform(12, 12, seed=seed) - 0.5).Q
    values = torch.cat([100 + 900 * uniform(count, seed=seed), uniform(12 - count, seed=seed)])
    axes = leading_axes((vectors * values @ vectors.T)[None], count)[0]
    torch.testing.assert_close(axes @ axes.T, vectors[:, :count] @ vectors[:, :count].T, atol=1e-4, rtol=0)


@pytest.mark.parametrize("variance", [0.5, 30])
def test_the_variance_of_a_field_is_found_under_noise(variance):
    power = uniform(1, 1, 40_000) ** 4 * 5
    white = torch.randn(power.shape, generator=torch.Generator().manual_seed(1))
    assert float(field_variance(white * (variance * power + 1).sqrt(), power, 1e-3)) == pytest.approx(
        variance, rel=0.05
    )


@settings(max_examples=10)
@given(st.integers(0, 99), st.sampled_from([2, 3, 4]), st.integers(1, 4))
def test_the_method_and_the_layer_give_one_image_for_one_noise(seed, ratio, bands):
    truth = smooth_scene(24, 36, bands=8, seed=seed)
    sensors = [nn.Sequential(Blur.gaussian(0.4 * ratio), Subsample(ratio)), response(bands, 8)]
    images = simulate(truth, sensors, 35, seed=seed)
    result = fuse(images, sensors, method="closed_form")
    with pytest.MonkeyPatch.context() as patch:
        deviations = [variance.sqrt()[None] for variance in result.noise_variance]
        patch.setattr("torchfusion.layers.fusion_layer.noise_deviations", lambda *_: deviations)
        torch.testing.assert_close(FusionLayer(sensors)(*(image[None] for image in images))[0], result.image)


def test_a_dead_band_stays_zero_to_the_last_bit():
    truth, sensors = smooth_scene(16, 16, bands=8), [Decimate(2), response(2, 8)]
    coarse, sharp = simulate(truth, sensors, 30, seed=0)
    coarse[3] = 0
    assert not fuse([coarse, sharp], sensors, method="closed_form").image[3].any()
    assert not FusionLayer(sensors)(coarse[None], sharp[None])[0, 3].any()


def test_strips_give_the_image_that_has_gradients():
    truth, sensors = smooth_scene(200, 600, bands=4), [Decimate(4), response(2, 4)]
    coarse, sharp = simulate(truth, sensors, 35, seed=0)
    whole = fuse([coarse.clone().requires_grad_(), sharp], sensors, method="closed_form").image
    torch.testing.assert_close(fuse([coarse, sharp], sensors, method="closed_form").image, whole.detach())


def test_a_band_that_the_coarse_image_lacks_rests_on_its_neighbours():
    truth = indian_pines()[0][40:60, :32, :32]
    sensors = [Decimate(4), response(3, 20)]
    coarse, sharp = simulate(truth, sensors, 40, seed=0)
    coarse[9] = torch.nan
    image = fuse([coarse, sharp], sensors, method="closed_form").image
    assert db(image[9:10], (truth[8:9] + truth[10:11]) / 2) > db(image[8:9], truth[8:9]) - 1


@pytest.mark.parametrize("which", [0, 1])
def test_a_band_that_only_a_tile_lacks_is_predicted_and_spoils_no_other(which):
    truth, sensors = smooth_scene(32, 32, bands=8), [Decimate(4), response(4, 8)]
    images = simulate(truth, sensors, 45, seed=0)
    fitted = ClosedForm().fit(observe(images, sensors), Run(0))
    images[which][2] = torch.nan
    tile = observe(images, sensors)
    stationary = fitted.spectral.subspace.expand(fitted.posterior(tile).mean())
    assert db(ClosedForm().solve(tile, fitted, Run(0)).image, truth) > db(stationary, truth) - 1


def pines(bands=20, side=48):
    return indian_pines()[0][:: 200 // bands, :side, :side]


def test_images_on_one_grid_need_no_spatial_layer():
    truth, sensors = pines(), [nn.Identity(), response(3, 20)]
    images = simulate(truth, sensors, [20, 40], seed=0)
    assert db(fuse(images, sensors, method="closed_form").image, truth) > db(images[0], truth) + 3


def test_a_clean_sharp_image_is_not_spoilt_by_a_noisy_coarse_one():
    truth, sensors = pines(), [Decimate(4), SpectralResponse(torch.eye(20))]
    images = simulate(truth, sensors, [15, 45], seed=0)
    noise = [(image - sensor(truth)).var((1, 2)) for image, sensor in zip(images, sensors, strict=True)]
    assert db(fuse(images, sensors, method="closed_form", noise_variance=noise).image, truth) > 43


def test_the_gradient_leads_a_learnable_response_towards_the_true_one():
    truth, true = pines(), response(3, 20)
    images = simulate(truth, [Decimate(4), true], 40, seed=0)
    learnt = SpectralResponse(true.matrix.lerp(response(3, 20, seed=4).matrix, 0.2), learnable=True)
    image = fuse(images, [Decimate(4), learnt], method="closed_form", noise_variance=[1e-5, 1e-5]).image
    (gradient,) = torch.autograd.grad((image - truth).square().sum(), learnt.matrix)
    assert (gradient * (learnt.matrix - true.matrix)).sum() > 0


def test_a_wide_collar_of_nodata_costs_no_more_than_cropping_it():
    truth, sensors = pines(side=128), [Decimate(4), response(3, 20)]
    coarse, sharp = simulate(truth, sensors, 30, seed=0)
    cropped = fuse([coarse[..., :6], sharp[..., :24]], sensors, method="closed_form").image
    coarse[..., 6:], sharp[..., 24:], truth = torch.nan, torch.nan, truth[..., :24]
    assert db(fuse([coarse, sharp], sensors, method="closed_form").image[..., :24], truth) > db(cropped, truth) - 0.3


def test_a_third_image_helps_beside_a_noisy_coarse_one():
    truth, bands = pines(40, 96), torch.eye(8).repeat_interleave(5, 1) / 5
    sensors = [Decimate(8), SpectralResponse(bands.mean(0, True)), nn.Sequential(SpectralResponse(bands), Decimate(2))]
    images = simulate(truth, sensors, [15, 40, 30], seed=0)
    two, three = (fuse(images[:count], sensors[:count], method="closed_form").image for count in (2, 3))
    assert db(three, truth) > db(two, truth)
