"""Operators in a training loop, a user's own convolution, and devices with rules of their own."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from test_calibration import MODES, RESPONSE
from test_embedding import WithoutFloat64
from test_layers import IMAGES, TRUTH, rand, usual
from test_real_pairs import db, fused
from torch import nn

from torchfusion import (
    HMC,
    BandGain,
    Blur,
    Decimate,
    Resize,
    SpectralResponse,
    Subsample,
    Warp,
    adjoint,
    compare,
    load_sensors,
    metrics,
    save_sensors,
    simulate,
)
from torchfusion.datasets import indian_pines
from torchfusion.observations.images import observe
from torchfusion.operators.black_box import Probe

pytestmark = pytest.mark.filterwarnings("ignore::torchfusion.ConvergenceWarning")

PAIR = [image[0] for image in IMAGES]
ONE = torch.ones(1, 1, 1)


def test_a_normalised_kernel_and_response_train_and_stay_so(tmp_path):
    blur = Blur.box(5, learnable="normalised")
    response = SpectralResponse(2 * np.roll(RESPONSE, 1, 1) + 0.02, learnable="normalised")
    torch.testing.assert_close(blur.kernel, torch.full((5, 5), 1 / 25))
    sensor, true = nn.Sequential(blur, response), nn.Sequential(Blur.gaussian(0.8, 5), SpectralResponse(RESPONSE))
    optimiser, before = torch.optim.Adam(sensor.parameters(), 0.2), db(sensor(TRUTH), true(TRUTH))
    for _ in range(40):
        optimiser.zero_grad()
        F.mse_loss(sensor(TRUTH), true(TRUTH)).backward()
        optimiser.step()
    assert db(sensor(TRUTH), true(TRUTH)) > before + 12 and min(blur.kernel.min(), response.matrix.min()) >= 0
    assert [blur.kernel.sum().item(), *response.matrix.sum(1).tolist()] == pytest.approx([1] * 4)
    save_sensors(tmp_path / "sensors.pt", [sensor])
    torch.testing.assert_close(load_sensors(tmp_path / "sensors.pt")[0](TRUTH), sensor(TRUTH))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Blur([[1.0, -0.1]], learnable="normalised"), "must not be negative"),
        (lambda: Blur.box(3, learnable="yes"), 'or "normalised"'),
        (lambda: BandGain([1.0], learnable="normalised"), "False or True, not"),
        (lambda: Blur(torch.ones(2, 1, 3, 3))(TRUTH), "kernels for 2 scenes"),
        (lambda: fused(IMAGES, usual(Blur(torch.ones(3, 1, 3, 3)))), "one list of sensors for each scene"),
        (lambda: adjoint(nn.AvgPool2d(4), IMAGES[0]), "pass shape="),
        (lambda: adjoint(Decimate(4), IMAGES[0], (12, 16, 16)), "turns a"),
        (lambda: fused(PAIR, usual(), HMC(2, 1, extra_prior=lambda x: F.avg_pool2d(x, 3, 1, 1))), "DataConsistency"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("bands", [1, 3])
def test_each_scene_gets_its_own_kernel(dtype, bands):
    kernels, scenes = rand(2, bands, 3, 5), rand(2, 3, 8, 8, seed=1)
    pairs = zip(scenes.flatten(0, 1), kernels.expand(2, 3, 3, 5).flatten(0, 1), strict=True)
    expected = np.stack([ndimage.convolve(*pair, mode="mirror") for pair in pairs]).reshape(scenes.shape)
    blur = Blur(kernels)
    assert blur(scenes.to(dtype)).numpy() == pytest.approx(expected, rel=1e-5)
    assert (blur(scenes) * scenes.flip(0)).sum() == pytest.approx((scenes * blur.adjoint(scenes.flip(0))).sum())


@pytest.mark.parametrize(
    ("sensor", "shape"),
    [
        (
            nn.Sequential(Blur(rand(3, 4), "circular"), Decimate(2), SpectralResponse(rand(2, 3)), BandGain([2, 3])),
            None,
        ),
        (nn.Sequential(Blur.gaussian(1), Subsample(3, 1)), (3, 8, 8)),
        (nn.Sequential(nn.Conv2d(3, 2, 3, 2, bias=False)).double(), (3, 8, 8)),
    ],
)
def test_the_adjoint_of_a_sequential_passes_the_dot_test(sensor, shape):
    scene = rand(2, 3, 8, 8)
    image = rand(*sensor(scene).shape, seed=1).requires_grad_()
    product = (scene * adjoint(sensor, image, shape)).sum()
    torch.testing.assert_close(product, (sensor(scene) * image).sum())
    torch.testing.assert_close(torch.autograd.grad(product, image)[0], sensor(scene))


@given(
    taps=st.tuples(st.integers(1, 7), st.integers(1, 7)),
    ratio=st.integers(1, 4),
    padding=st.sampled_from([*MODES, "constant"]),
    kernels=st.sampled_from([1, 3]),
)
def test_a_strided_convolution_is_recognised(taps, ratio, padding, kernels):
    weights, margins = (
        rand(kernels, 1, *taps).expand(3, -1, -1, -1),
        [taps[1] // 2, (taps[1] - 1) // 2, taps[0] // 2, (taps[0] - 1) // 2],
    )

    def own(scene):
        return F.conv2d(F.pad(scene, margins, padding), weights, stride=ratio, groups=3)

    scene = rand(3, 24, 24, seed=1)
    found = Probe(own, scene).as_layers()
    parts = found.bands or [found]
    scale = torch.cat([part.gain * (ONE if part.coverage is None else part.coverage) for part in parts])
    torch.testing.assert_close(scale * found.of_bands(scene), own(scene))


class Own(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.forward = function


def unpadded(scene, taps=13):
    return F.conv2d(scene, 2 * Blur.gaussian(1.7, taps).kernel.to(scene).expand(12, 1, -1, -1), stride=4, groups=12)


def antialiased(scene, mode="bicubic"):
    return F.interpolate(scene, scale_factor=0.25, mode=mode, antialias=True)


@pytest.mark.parametrize(
    "own",
    [
        unpadded,
        lambda x: unpadded(x, 6),
        antialiased,
        lambda x: antialiased(x, "bilinear")[:, :3],
        lambda x: F.avg_pool2d(x, 3, 2, 1, count_include_pad=False),
    ],
)
def test_so_is_one_with_no_padding_or_with_its_weights_rescaled_at_the_border(own):
    scene = rand(12, 32, 36)
    image = own(scene[None])[0]
    seen = observe([image, scene], [Own(own), nn.Identity()]).items[0]
    assert seen.commutes
    torch.testing.assert_close(seen.sense(scene), image)


def test_antialiased_interpolation_gives_the_image_of_a_resize():
    ours, own = [Resize(4), usual()[1]], [Own(antialiased), usual()[1]]
    images = simulate(TRUTH[0], ours, 40, seed=0)
    assert db(fused(images, own).image, fused(images, ours).image) > 60


@pytest.mark.filterwarnings("ignore:.*disagrees")
def test_a_pair_that_disagrees_is_reconciled_under_a_convolution_with_no_padding():
    truth = indian_pines()[0][10:130:10, :64, :64]
    sensors = [Own(unpadded), usual()[1]]
    coarse, sharp = simulate(truth, sensors, 40, seed=0)
    images = [coarse, 1.2 * sharp + 0.05 * sharp.mean()]
    as_given = fused(images, sensors).image
    assert db(fused(images, sensors, reconcile=True).image, truth) > db(as_given, truth) + 3


def test_a_convolution_that_gives_another_size_is_refused():
    with pytest.raises(ValueError, match="it turns a"):
        fused(PAIR, [nn.AvgPool2d(2), usual()[1]])


@pytest.mark.parametrize(
    "own",
    [
        lambda x: F.avg_pool2d(F.pad(F.pad(x, (1, 1), "circular"), (0, 0, 1, 1)), 3, 2),
        lambda x: F.avg_pool2d(x, 2) * torch.linspace(1, 2, 12),
        lambda x: F.avg_pool2d(x + 0.1 * x.roll(1, 0), 2),
    ],
    ids=["another border", "vignetting", "crosstalk"],
)
def test_nothing_else_is(own):
    scene = rand(3, 24, 24)
    assert not observe([own(scene), scene], [Own(lambda x: own(x[0])[None]), nn.Identity()]).items[0].exact_at_border


@pytest.mark.parametrize("own", [lambda x: F.avg_pool2d(x, 2).relu(), lambda x: F.avg_pool2d(x, 2) + 0.1])
def test_an_activation_or_a_bias_is_refused(own):
    scene = rand(3, 24, 24)
    with pytest.raises(ValueError, match="not linear"):
        observe([own(scene), scene], [Own(own), nn.Identity()])


@pytest.mark.parametrize("learnt", [False, True])
@pytest.mark.parametrize("padding", ["zeros", "reflect"])
def test_conv2d_modules_give_the_image_of_our_layers(padding, learnt):
    ours = usual(Blur.gaussian(1.7, padding=padding))
    own = [nn.Conv2d(12, 12, 13, 4, 6, groups=12, bias=False, padding_mode=padding), nn.Conv2d(12, 3, 1, bias=False)]
    for module, weights in zip(own, (ours[0][0].kernel, ours[1].matrix[..., None, None]), strict=True):
        module.requires_grad_(learnt).weight.data.copy_(weights)
    images = simulate(TRUTH[0], ours, 40, seed=0)
    image = fused(images, own).image
    assert db(image, fused(images, ours).image) > 60 and image.requires_grad == learnt
    if learnt:
        assert all(each.any() for each in torch.autograd.grad(image.square().sum(), [each.weight for each in own]))


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_a_sensor_may_be_torchscript():
    own, response = nn.AvgPool2d(4), usual()[1]
    images = simulate(TRUTH[0], [own, response], 40, seed=0)
    assert torch.equal(fused(images, [torch.jit.script(own), response]).image, fused(images, [own, response]).image)


def test_a_warp_lms_mtf_and_a_function_as_prior_need_no_float64_on_the_device():
    def run(device):
        images, mtf = [PAIR[0].to(device), PAIR[1][:1].to(device)], torch.full((12,), 0.3).to(device)
        warp, stiffness = Warp([[[2, 2], [28, 29]], [[2, 29], [1, 29]]], (8, 8)).float().to(device), mtf[:, None, None]
        method = HMC(2, 1, extra_prior=lambda scene: (stiffness * scene.square()).sum())
        image = fused([image.to(device) for image in PAIR], usual(), method).image
        assert not compare(tuple(images), None, [lambda ms, pan, lms: lms], progress=False).failures
        found = [warp(image), metrics.d_lambda_khan(image, images[0], mtf=mtf), Blur.from_mtf(mtf, 4).kernel]
        return [each.cpu() for each in found]

    with WithoutFloat64():
        found = run("meta")
    torch.testing.assert_close(found, run("cpu"), rtol=1e-4, atol=1e-5)
