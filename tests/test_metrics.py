import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

from torchfusion import metrics

NAMES = ["rsnr", "sam", "uiqi", "ergas", "dd", "psnr", "ssim", "q2n"]


def pair(shape=(5, 20, 24), seed=0):
    rng = np.random.default_rng(seed)
    reference = rng.uniform(0.2, 1, shape)
    return reference * 0.9 + rng.normal(0.05, 0.1, shape), reference


def measure(name, estimate, reference):
    return getattr(metrics, name)(estimate, reference, *([4] if name == "ergas" else []))


def test_values_worked_by_hand():
    reference = np.ones((3, 4, 4))
    scores = metrics.score(reference * 1.1, reference, 4)
    assert list(scores) == NAMES
    expected = {"rsnr": 20, "sam": 0, "uiqi": 2.2 / 2.21, "ergas": 2.5, "dd": 0.1, "psnr": 20, "ssim": 2.2001 / 2.2101}
    assert {name: scores[name] for name in expected} == pytest.approx(expected)


def test_uiqi_worked_by_hand():
    # Means 2 and 4, variances 1 and 4, covariance 2: (4 / 5) (16 / 20).
    assert metrics.uiqi(np.array([[[1.0, 3]]]), np.array([[[2.0, 6]]])) == pytest.approx(0.64)


def test_sam_leaves_out_black_pixels():
    estimate = np.array([[[1.0, 0, 1]], [[1, 0, 0]]])
    reference = np.array([[[1.0, 1, 0]], [[0, 1, 0]]])
    assert metrics.sam(estimate, reference) == pytest.approx(45)
    assert metrics.sam(estimate, estimate) == 0
    assert metrics.sam(estimate * 0, estimate * 0) == 0
    assert metrics.sam(estimate * 0, estimate) == 90


def test_agrees_with_torchmetrics():
    from torchmetrics.functional import audio, image, mean_absolute_error

    estimate, reference = (torch.tensor(x)[None] for x in pair())
    expected = {
        "sam": image.spectral_angle_mapper(estimate, reference).rad2deg(),
        "ergas": image.error_relative_global_dimensionless_synthesis(estimate, reference, ratio=4),
        "psnr": image.peak_signal_noise_ratio(estimate, reference, data_range=float(reference.max()), dim=(2, 3)),
        "rsnr": audio.signal_noise_ratio(estimate.flatten(), reference.flatten()),
        "dd": mean_absolute_error(estimate, reference),
    }
    for name, value in expected.items():
        assert float(measure(name, estimate, reference)) == pytest.approx(float(value), rel=1e-6), name


def test_agrees_with_scikit_image():
    estimate, reference = pair()
    similarity = structural_similarity(
        reference, estimate, data_range=2, channel_axis=0, gaussian_weights=True, use_sample_covariance=False
    )
    assert metrics.ssim(estimate, reference, data_range=2) == pytest.approx(similarity)
    bands = [peak_signal_noise_ratio(y, x, data_range=2) for x, y in zip(estimate, reference, strict=True)]
    assert metrics.psnr(estimate, reference, data_range=2) == pytest.approx(np.mean(bands))


def conjugate(x):
    return np.concatenate([x[:1], -x[1:]])


def multiply(x, y):
    if len(x) == 1:
        return x * y
    (a, b), (c, d) = np.split(x, 2), np.split(y, 2)
    return np.concatenate([multiply(a, c) - multiply(conjugate(d), b), multiply(d, a) + multiply(b, conjugate(c))])


@pytest.mark.parametrize(("bands", "dimension"), [(1, 1), (2, 2), (3, 4), (4, 4), (8, 8), (13, 16)])
def test_q2n_against_products_taken_pixel_by_pixel(bands, dimension):
    estimate, reference = pair((bands, 8, 8))
    estimate = estimate + 0.5 * np.roll(reference, 1, 0) - 0.3 * np.roll(reference, 3, 0)
    mean, deviation = reference.mean((1, 2), keepdims=True), reference.std((1, 2), ddof=1, keepdims=True)
    z, v = (
        np.pad(((x - mean) / deviation).reshape(bands, -1), [(0, dimension - bands), (0, 0)]) + 1
        for x in (reference, estimate)
    )
    covariance = multiply(z, conjugate(v)).mean(1) - multiply(z.mean(1), conjugate(v.mean(1)))
    m, n = np.linalg.norm(z.mean(1)), np.linalg.norm(v.mean(1))
    expected = 4 * np.linalg.norm(covariance) * m * n / (z.var(1).sum() + v.var(1).sum()) / (m * m + n * n)
    assert metrics.q2n(estimate, reference) == pytest.approx(expected)


def test_q2n_weights_blocks_by_their_pixels():
    # Doubling the contrast gives Q = 2 * 2 / (1 + 4) in the half block on the right; the full block matches.
    reference = pair((4, 8, 12))[1]
    estimate = reference.copy()
    estimate[..., 8:] = 2 * reference[..., 8:] - reference[..., 8:].mean((1, 2), keepdims=True)
    assert metrics.q2n(estimate, reference, block=8) == pytest.approx((2 * 1 + 0.8) / 3)


@pytest.mark.parametrize("image", [np.zeros((3, 5, 5)), np.full((3, 5, 5), 0.1), pair()[1] * 1e-12])
def test_identical_flat_or_dark_images_score_perfectly(image):
    perfect = dict(zip(NAMES, [math.inf, 0, 1, 0, 0, math.inf, 1, 1], strict=True))
    assert metrics.score(image, image, 4) == pytest.approx(perfect)


def test_a_dead_band_leaves_the_scores_finite():
    estimate, reference = pair()
    estimate[2] = reference[2] = 0
    scores, without = (metrics.score(estimate[keep], reference[keep], 4) for keep in (slice(None), [0, 1, 3, 4]))
    assert np.isfinite(list(scores.values())).all()
    assert (scores["psnr"], scores["ergas"]) == pytest.approx((without["psnr"], without["ergas"]))


def test_integers_do_not_wrap_around():
    assert metrics.dd(np.full((1, 2, 2), 1, np.uint8), torch.full((1, 2, 2), 2, dtype=torch.uint8)) == 1


def test_warns_about_ranges():
    reference = pair()[1]
    with pytest.warns(UserWarning, match="ranges differ") as caught:
        metrics.rsnr(reference, reference * 2047)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: metrics.ergas(x, x, 0.25), "4, not 0.25"),
        (lambda x: metrics.score(x, x, math.nan), "ratio"),
        (lambda x: metrics.rsnr(x, x[:1]), "same grid"),
        (lambda x: metrics.rsnr(x[None], x), "batch axis"),
        (lambda x: metrics.sam(x * math.nan, x), "no valid value"),
        (lambda x: metrics.sam(x * math.inf, x), "infinite"),
        (lambda x: metrics.psnr(x, x, data_range=0), "data_range"),
        (lambda x: metrics.q2n(x, x, block=1), "block"),
        (lambda x: metrics.d_lambda(x, x[:, :8, :5]), "whole number of times finer"),
        (lambda x: metrics.d_s(x, x[:, ::4, ::4], x[:1, :8]), "share a grid"),
        (lambda x: metrics.d_s(x, x[:, ::4, ::4], x[:1], degrade=lambda y: y), "coarse grid"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call(pair()[1])


@pytest.mark.parametrize("name", NAMES)
def test_a_batch_gives_one_value_per_item(name):
    estimate, reference = (torch.tensor(x).float() for x in pair((2, 3, 12, 12)))
    singles = [measure(name, x, y) for x, y in zip(estimate, reference, strict=True)]
    assert singles[0].shape == () and singles[0].dtype == torch.float32
    torch.testing.assert_close(measure(name, estimate, reference), torch.stack(singles))
    assert metrics.score(estimate, reference, 4)[name] == pytest.approx(float(sum(singles) / 2))


@pytest.mark.parametrize("name", NAMES)
def test_nodata_is_left_out(name):
    estimate, reference = pair()
    expected = float(measure(name, estimate[1:, :, :16], reference[1:, :, :16]))
    estimate[0] = reference[:, :, 16:] = np.nan
    # SSIM gains the windows that overlap the hole.
    assert measure(name, estimate, reference) == pytest.approx(expected, rel=0.01 if name == "ssim" else 1e-9)


@pytest.mark.parametrize("name", NAMES)
def test_gradients(name):
    estimate, reference = (torch.tensor(x) for x in pair((3, 4, 5)))
    reference[:, 0, 0] = torch.nan
    assert torch.autograd.gradcheck(lambda x: measure(name, x, reference), estimate.requires_grad_(), fast_mode=True)


@settings(max_examples=25)
@given(st.tuples(st.integers(1, 6), st.integers(1, 40), st.integers(2, 40)), st.floats(1e-6, 1e4), st.integers(0, 99))
def test_scores_do_not_depend_on_units(shape, scale, seed):
    estimate, reference = pair(shape, seed)
    plain, scaled = metrics.score(estimate, reference, 4), metrics.score(estimate * scale, reference * scale, 4)
    assert scaled == pytest.approx({**plain, "dd": plain["dd"] * scale}, rel=1e-6, abs=1e-9)
    assert all(abs(plain[name]) <= 1 for name in ("uiqi", "ssim"))


def enlarge(image, ratio):
    return np.kron(image, np.ones((1, ratio, ratio)))


def test_no_reference_values_worked_by_hand():
    # Q(x, x) = 1 and Q(x, 2x) = 0.64, in every block.
    band = pair((1, 16, 16))[1]
    coarse, sharp = np.concatenate([band, band]), enlarge(band, 4)
    fused = np.concatenate([sharp, 2 * sharp])
    assert metrics.d_lambda(fused, coarse) == pytest.approx(0.36)
    assert metrics.d_s(fused, coarse, sharp) == pytest.approx(0.18)
    assert metrics.qnr(fused, coarse, sharp) == pytest.approx(0.64 * 0.82)
    assert metrics.d_s(fused, coarse, sharp, degrade=lambda x: 2 * x[:, ::4, ::4]) == pytest.approx(0.18)
    assert metrics.d_s(enlarge(coarse, 4), coarse, sharp, degrade=lambda x: 2 * x[:, ::4, ::4]) == pytest.approx(0.36)


@pytest.mark.parametrize("ratio", [1, 2, 3, 32])
def test_replicated_pixels_have_no_distortion(ratio):
    coarse, sharp = pair((3, 5, 7))
    coarse[1] = coarse[:, 2, 3] = np.nan
    assert metrics.qnr(enlarge(coarse, ratio), coarse, enlarge(sharp[:2], ratio)) == pytest.approx(1)


def test_no_reference_takes_grids_that_differ_by_part_of_a_pixel():
    coarse = pair((3, 21, 21))[1]
    fused = enlarge(coarse, 2)[:, :41, :41]
    assert metrics.qnr(fused, coarse, fused.mean(0, keepdims=True)) == pytest.approx(1, abs=0.02)
