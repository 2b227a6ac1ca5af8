import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from torchfusion import BandGain, Blur, Decimate, SpectralResponse, Subsample, simulate

SCIPY_MODES = {"reflect": "mirror", "replicate": "nearest", "circular": "wrap", "zeros": "constant"}


def random(*shape, seed=0):
    return torch.rand(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def operators(learnable=False):
    return [
        *(Blur(random(4, 3), padding, learnable) for padding in SCIPY_MODES),
        Blur(random(3, 2, 5), "zeros", learnable),
        Blur(random(3, 3, 4), "reflect", learnable),
        Decimate(3, learnable),
        Subsample(4, (1, 3), learnable),
        SpectralResponse(random(2, 3), learnable),
        BandGain(random(3), learnable=learnable),
    ]


@given(st.integers(1, 7), st.integers(1, 7), st.integers(3, 9), st.sampled_from(list(SCIPY_MODES)))
def test_blur_is_scipys_convolution(rows, columns, height, padding):
    kernel, image = random(rows, columns), random(2, height, 8, seed=1)
    expected = ndimage.convolve(image.numpy(), kernel.numpy()[None], mode=SCIPY_MODES[padding])
    np.testing.assert_allclose(Blur(kernel, padding)(image), expected, atol=1e-12)
    np.testing.assert_allclose(Blur(kernel, padding)(image.float()), expected, atol=1e-4)


@given(st.integers(1, 5), st.sampled_from(list(SCIPY_MODES)), st.sampled_from([torch.float32, torch.float64]))
def test_each_band_may_have_its_own_kernel(rows, padding, dtype):
    kernels, images = random(3, rows, 4), random(2, 3, 7, 8, seed=1)
    expected = [
        [ndimage.convolve(band, kernel, mode=SCIPY_MODES[padding]) for band, kernel in zip(image, kernels, strict=True)]
        for image in images
    ]
    np.testing.assert_allclose(Blur(kernels, padding)(images.to(dtype)), expected, atol=1e-4)


def test_an_impulse_shows_the_kernel_with_its_centre_at_half_its_size():
    kernel, image = random(4, 3), torch.zeros(1, 9, 9, dtype=torch.float64)
    image[0, 4, 4] = 1
    assert torch.equal(Blur(kernel)(image)[0, 2:6, 3:6], kernel)


def test_decimation_by_hand():
    image = torch.arange(20.0).reshape(1, 4, 5)
    assert Decimate(2)(image).tolist() == [[[3, 5], [13, 15]]]
    assert Subsample(2, (1, 0))(image).tolist() == [[[5, 7, 9], [15, 17, 19]]]


def test_gain_and_offset_by_hand():
    assert BandGain([2, 3], [1, -1])(torch.ones(2, 1, 1)).flatten().tolist() == [3, 2]


@pytest.mark.parametrize("operator", operators(), ids=repr)
def test_dot_product(operator):
    scene = random(2, 3, 19, 17).transpose(-1, -2)
    probe = random(*operator(scene).shape, seed=1)
    back = operator.adjoint(probe, (17, 19))
    torch.testing.assert_close((operator(scene) * probe).sum(), (scene * back).sum(), rtol=1e-12, atol=0)


@pytest.mark.parametrize("operator", operators(learnable=True), ids=repr)
def test_gradients_of_image_and_weights(operator):
    scene = random(3, 6, 7).requires_grad_()
    assert torch.autograd.gradcheck(lambda x, *_: operator(x), (scene, *operator.parameters()), fast_mode=True)


@pytest.mark.parametrize("operator", operators(), ids=repr)
def test_pickle_batch_and_dtype(operator):
    scenes = random(2, 3, 8, 8).float()
    copy = pickle.loads(pickle.dumps(operator)).float()
    assert operator(scenes).dtype == torch.float32
    assert all(weight.dtype == torch.float32 for weight in copy.state_dict().values())
    torch.testing.assert_close(copy(scenes)[1], operator(scenes[1]))


@given(st.lists(st.floats(0.05, 0.95), min_size=1, max_size=3), st.sampled_from([1, 2, 4, 8]))
def test_mtf_gains_are_met_at_nyquist(gains, ratio):
    lines = Blur.from_mtf(gains, ratio).kernel.sum(1).numpy()
    np.testing.assert_allclose(abs(np.fft.rfft(lines, 2 * ratio * 32)[:, 32]), gains, atol=0.004)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Decimate(2.5), "whole number"),
        (lambda: Subsample(0), "whole number"),
        (lambda: Subsample(4, 4), "below the ratio"),
        (lambda: Blur(torch.ones(3)), "2-dimensional"),
        (lambda: Blur([[np.nan]]), "NaN"),
        (lambda: Blur.box(3, "mirror"), "padding must be"),
        (lambda: Blur.from_mtf([0.3, 0.2], 2)(torch.ones(3, 8, 8)), "2, height"),
        (lambda: Blur.gaussian(0), "positive"),
        (lambda: Blur.from_mtf(1.2, 4), "between 0 and 1"),
        (lambda: SpectralResponse(torch.ones(2, 5))(torch.ones(4, 3, 3)), "5, height"),
        (lambda: simulate(torch.ones(2, 4, 4), [Decimate(2)], [30, 30]), "one per sensor"),
        (lambda: simulate(torch.ones(2, 4, 4), [Decimate(2)], [[30, 30, 30]]), "2 bands"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_simulated_noise_has_the_asked_ratio_in_each_band():
    scene = random(2, 200, 200) * torch.tensor([1.0, 50.0])[:, None, None]
    sensors = [Subsample(1), Decimate(2)]
    noisy, clean = simulate(scene, sensors, [[20, 35], np.inf], seed=0)
    measured = 10 * torch.log10(scene.square().sum((1, 2)) / (noisy - scene).square().sum((1, 2)))
    np.testing.assert_allclose(measured, [20, 35], atol=0.1)
    assert torch.equal(clean, Decimate(2)(scene))
    assert torch.equal(noisy, simulate(scene.numpy(), sensors, [[20, 35], np.inf], seed=0)[0])


@pytest.mark.parametrize("snr", [torch.tensor(30.0), np.array(30.0)])
def test_one_snr_for_all_sensors_may_be_an_array_of_one_number(snr):
    scene, sensors = torch.rand(3, 8, 8), [Decimate(2), Decimate(4)]
    torch.testing.assert_close(simulate(scene, sensors, snr, seed=0), simulate(scene, sensors, 30, seed=0))
