"""On a GPU, everything gives what it gives on the CPU. Without one, these are skipped."""

import copy

import pytest
import torch
from torch import nn

import torchfusion as tf
from torchfusion.methods import METHODS

pytestmark = [
    pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU"),
    pytest.mark.filterwarnings("ignore::UserWarning", "ignore::torchfusion.ConvergenceWarning"),
]
SHORT = {"hmc": tf.HMC(20, 5), "paper": tf.HMC.paper(draws=20, burn_in=5)}


@pytest.fixture(autouse=True, params=[False, True], ids=["any", "deterministic"])
def algorithms(request, monkeypatch):
    monkeypatch.setenv("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    torch.use_deterministic_algorithms(request.param)
    yield
    torch.use_deterministic_algorithms(False)


def problem(sharp_bands=4, learnable=False):
    truth = tf.datasets.indian_pines()[0][:192:8, :64, :64] / 1e4
    response = tf.SpectralResponse(torch.eye(24).view(sharp_bands, -1, 24).mean(1))
    sensors = [nn.Sequential(tf.Blur.gaussian(1.7, learnable=learnable), tf.Subsample(4)), response]
    return truth, [image.detach() for image in tf.simulate(truth, sensors, snr=[35, 40], seed=0)], sensors


def on_both(truth, images, sensors, tolerance, **options):
    """The result on the GPU, once it has scored as on the CPU."""
    expected = tf.fuse(images, sensors, seed=0, progress=False, **options)
    moved = sensors and [copy.deepcopy(sensor).cuda() for sensor in sensors]
    result = tf.fuse([image.cuda() for image in images], moved, seed=0, progress=False, **options)
    assert result.image.is_cuda
    scores = (float(tf.metrics.rsnr(each.image.cpu(), truth)) for each in (result, expected))
    assert next(scores) == pytest.approx(next(scores), abs=tolerance)
    return result


@pytest.mark.parametrize("name", METHODS)
def test_every_method(name):
    on_both(*problem(1 if name == "aihs" else 4), 1 if name == "paper" else 0.3, method=SHORT.get(name, name))


@pytest.mark.parametrize("method", ["adaptive", "closed_form", "hmc"])
@pytest.mark.parametrize("flaw", ["none", "nodata", "shift", "tone", "warp"])
def test_real_pairs_and_their_errors(method, flaw, tmp_path):
    truth, (coarse, sharp), sensors = problem()
    if flaw == "nodata":
        coarse[:, 5:8, 5:8], sharp[:, 40:48, 10:30] = torch.nan, torch.nan
    if flaw == "shift":
        coarse = coarse.roll(2, 1)
    if flaw == "tone":
        sharp = sharp.sqrt()
    if flaw == "warp":
        sensors[0][1] = tf.Warp.spaced([1.2, 1.4], [3.3, 3.3], (19, 19))
        coarse = sensors[0](truth)
    result = on_both(truth, [coarse, sharp], sensors if flaw == "warp" else None, 0.3, method=SHORT.get(method, method))
    low, high = result.interval(0.9)
    assert ((low.cpu() < truth) & (truth < high.cpu())).float().mean() > 0.5
    assert result.sample(2).is_cuda
    result.report(tmp_path / "report.png")


def test_a_guess():
    truth, images, sensors = problem()
    guess = truth.lerp(tf.fuse(images, sensors, method="adaptive").image, 0.3).cuda()
    result = tf.fuse([each.cuda() for each in images], [s.cuda() for s in sensors], method="adaptive", guess=guess)
    assert result.diagnostics["guess_weight"] > 0.5


def layers_on(device, learnable=False):
    _, images, sensors = problem(learnable=learnable)
    sensors = [sensor.to(device) for sensor in sensors]
    fusion, step = tf.FusionLayer(sensors), tf.DataConsistency(sensors, [1e-4, 1e-4]).to(device)
    coarse, sharp = (torch.stack([image, image.mT]).to(device).requires_grad_() for image in images)
    return lambda *pair: step(fusion(*pair), *pair, weight=1e3), coarse, sharp


@pytest.mark.parametrize("learnable", [False, True])
def test_the_layers_and_their_gradients(learnable):
    found = []
    for device in ("cpu", "cuda"):
        network, *pair = layers_on(device, learnable)
        image = network(*pair)
        found.append([image, *torch.autograd.grad(image.square().sum(), pair)])
    for expected, actual in zip(*found, strict=True):
        assert (actual.cpu() - expected).norm() < 0.01 * expected.norm()


def test_the_layers_never_make_it_wait():
    network, *pair = layers_on("cuda")
    network(*pair)  # the first call of a shape makes its plan
    torch.cuda.set_sync_debug_mode("error")
    try:
        network(*pair).square().mean().backward()
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert pair[0].grad.isfinite().all()


@pytest.mark.parametrize("how", ["autocast", "vmap", "compile"])
def test_the_layers_transformed(how):
    network, *pair = layers_on("cuda")
    expected = network(*pair)
    wrap = {"autocast": torch.autocast("cuda"), "vmap": torch.vmap, "compile": torch.compile(fullgraph=True)}[how]
    torch.testing.assert_close(wrap(network)(*pair), expected, atol=1e-3, rtol=0)
