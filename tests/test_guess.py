"""Another method's image as a first guess."""

import pytest
import torch
from file_scenes import write_pair
from scipy import ndimage
from test_real_pairs import db, fused

from torchfusion import Adaptive, Fusion, adjoint, fuse_files, metrics, read_image, write_image
from torchfusion.cli import main
from torchfusion.comparison import PROTOCOLS
from torchfusion.datasets import indian_pines

pytestmark = pytest.mark.filterwarnings("error")

TRUTH, WAVELENGTHS = indian_pines()
# Not the first band: it is mostly white noise, and a guess that knows that noise looks just like one that adds some.
SEEN = PROTOCOLS["paper"].observe(TRUTH[4::4, :64, :64], WAVELENGTHS[4::4])
TRUTH, IMAGES, SENSORS = SEEN.reference, SEEN.images, SEEN.sensors


@pytest.fixture(scope="module", params=["adaptive", "closed_form"])
def alone(request):
    return request.param, fused(IMAGES, SENSORS, request.param).image


def test_a_good_guess_is_kept(alone):
    method, image = alone
    guess = (fused(IMAGES, SENSORS).image + TRUTH) / 2
    result = fused(IMAGES, SENSORS, method, guess=guess)
    assert db(result.image, TRUTH) > db(guess, TRUTH) - 0.2 > db(image, TRUTH)
    assert result.diagnostics["guess_weight"] > 0.8


@pytest.mark.parametrize("corner", [0, 32, 64])
def test_a_good_guess_of_a_small_scene_is_kept(corner):
    seen = PROTOCOLS["gaussian4"].observe(indian_pines()[0][4:64:2, corner : corner + 32, :32], None)
    guess = (fused(seen.images, seen.sensors).image + seen.reference) / 2
    result = fused(seen.images, seen.sensors, "adaptive", guess=guess)
    assert db(result.image, seen.reference) > db(guess, seen.reference) - 0.2


@pytest.mark.parametrize(
    "kind",
    ["elsewhere", "blurred", "median", "sharpened", "noisy", "ours with noise", "other units", "zero", "nodata"],
)
def test_a_useless_guess_does_no_harm(alone, kind):
    method, image = alone
    noise = torch.randn(TRUTH.shape, generator=torch.Generator().manual_seed(0))
    guess = {
        "elsewhere": TRUTH.flip(1),
        "blurred": fused(IMAGES, SENSORS, "bicubic").image,
        "median": torch.from_numpy(ndimage.median_filter(image, (1, 3, 3))),  # no linear filter, and poorer
        "noisy": TRUTH + 10 * noise * (image - TRUTH).std(),
        "sharpened": image.lerp(fused(IMAGES, SENSORS, "bicubic").image, -0.3),
        "ours with noise": image + noise * (image - TRUTH).std((1, 2), keepdim=True),
        "other units": TRUTH * 1e-4,
        "zero": TRUTH * 0,
        "nodata": TRUTH * torch.nan,
    }[kind]
    assert db(fused(IMAGES, SENSORS, method, guess=guess).image, TRUTH) > db(image, TRUTH) - 0.2


def test_a_noisy_guess_that_fits_the_coarse_image_of_a_real_pair_does_no_harm():
    truth, sensors = TRUTH[[10, 17, 29, 41]], [SENSORS[0], None]
    images = [SENSORS[0](truth), IMAGES[1]]
    image = fused(images, sensors, "adaptive").image
    noise = torch.randn(truth.shape, generator=torch.Generator().manual_seed(0))
    guess = image + noise * (image - truth).std((1, 2), keepdim=True)
    for _ in range(5):
        guess += 8 * adjoint(SENSORS[0], images[0] - SENSORS[0](guess), truth.shape)
    assert db(fused(images, sensors, "adaptive", guess=guess).image, truth) > db(image, truth) - 0.2


@pytest.mark.parametrize("corner", [0, 32])
def test_nor_does_one_that_has_copied_the_noise_of_a_simulated_coarse_image(corner):
    seen = PROTOCOLS["gaussian4"].observe(indian_pines()[0][4:64:2, corner : corner + 32, :32], None)
    truth, (sensor, _), pair = seen.reference, seen.sensors, (seen.images, seen.sensors)
    image = fused(*pair, "adaptive").image
    noise = torch.randn(truth.shape, generator=torch.Generator().manual_seed(0))
    guess = image + noise * (image - truth).std((1, 2), keepdim=True)
    for _ in range(20):
        guess += 16 * adjoint(sensor, seen.images[0] - sensor(guess), truth.shape)
    assert db(fused(*pair, "adaptive", guess=guess).image, truth) > db(image, truth) - 0.05


def test_an_independent_guess_is_averaged_in_and_the_intervals_hold():
    # The weight rests on the error bars, which the 256 coarse pixels of the smaller crop leave twice too wide.
    seen = PROTOCOLS["paper"].observe(indian_pines()[0][4::4], WAVELENGTHS[4::4])
    truth, pair = seen.reference, (seen.images, seen.sensors)
    image = fused(*pair, Adaptive(uncertainty=False)).image
    noise = torch.randn(truth.shape, generator=torch.Generator().manual_seed(0))
    guess = truth + noise * (image - truth).std((1, 2), keepdim=True)
    result = fused(*pair, "adaptive", guess=guess)
    assert db(result.image, truth) > db(image, truth) + 2  # two equal, independent errors halve
    assert metrics.coverage(result.interval(0.9), truth) == pytest.approx(0.9, abs=0.07)
    assert torch.equal(fused(*pair, Adaptive(uncertainty=False), guess=guess).image, result.image)


def test_a_gradient_reaches_a_guess_that_is_not_yet_trusted():
    guess = fused(IMAGES, SENSORS, "bicubic").image.requires_grad_()
    loss = (fused(IMAGES, SENSORS, guess=guess).image - TRUTH).square().sum()
    (gradient,) = torch.autograd.grad(loss, guess)
    assert torch.cosine_similarity(gradient.flatten(), (guess - TRUTH).flatten(), 0) > 0


def test_closed_form_is_differentiable_in_a_batch_of_guesses(tmp_path):
    pair = write_pair(tmp_path, (16, 16))
    layer, images = Fusion(pair.sensors, "closed_form"), [image.double().expand(2, -1, -1, -1) for image in pair.images]
    guess = torch.stack([1.02 * pair.truth, pair.truth.roll(1, 2)]).double().requires_grad_()
    assert torch.autograd.gradcheck(lambda each: layer(*images, guess=each), guess, fast_mode=True)
    torch.testing.assert_close(layer(*images, guess=guess)[1], layer(images[0][1], images[1][1], guess=guess[1]))


@pytest.mark.parametrize("tiles", ["", "--tile 32 --workers 1"])
def test_from_files_and_in_tiles(tmp_path, monkeypatch, tiles):
    monkeypatch.chdir(tmp_path)
    pair = write_pair(tmp_path)
    guess = (fused(pair.images, method="adaptive").image + pair.truth) / 2
    write_image("guess.tif", guess)
    assert not main(f"fuse hs.tif ms.tif -o out.tif --std std.tif --method adaptive --guess guess.tif {tiles}".split())
    assert db(read_image("out.tif").data, pair.truth) > db(guess, pair.truth) - 0.3


def test_refusals(tmp_path):
    for options, message in (
        ({"method": "hmc"}, "cannot use a guess"),
        ({"all_bands": True}, "leave out all_bands"),
        ({"guess": TRUTH[1:]}, "guess has shape .* but the fused image"),
        ({"guess": TRUTH[None]}, "no batch axis"),
    ):
        with pytest.raises(ValueError, match=message):
            fused(IMAGES, SENSORS, **{"guess": TRUTH} | options)
    pair = write_pair(tmp_path, (16, 16))
    with pytest.raises(ValueError, match=r"the guess .*hs\.tif has shape"):
        fuse_files(pair.paths, tmp_path / "out.tif", method="adaptive", guess=pair.paths[0])


def test_a_guess_that_covers_a_corner_is_judged_there(alone):
    (method, image), corner = alone, (slice(None), slice(16), slice(16))
    guess = torch.full_like(TRUTH, torch.nan)
    guess[corner] = fused(IMAGES, SENSORS, "bicubic").image[corner]
    result = fused(IMAGES, SENSORS, method, guess=guess)
    assert db(result.image[corner], TRUTH[corner]) > db(image[corner], TRUTH[corner]) - 0.3
    torch.testing.assert_close(result.image[:, 16:], image[:, 16:])


def test_a_constant_band_or_a_fill_value_does_not_spoil_a_good_guess(alone):
    method, image = alone
    coarse, guess = IMAGES[0].clone(), (image + TRUTH) / 2
    coarse[-1], guess[-1], guess[:, 5, 5] = 0, 1e-3, torch.finfo(torch.float32).min
    result = fused([coarse, IMAGES[1]], SENSORS, method, guess=guess)
    assert db(result.image[:-1], TRUTH[:-1]) > db(image[:-1], TRUTH[:-1]) + 3
    assert not result.image[-1].any()


@pytest.mark.parametrize("other", ["closed_form", "zhang", "mtf_glp"])
def test_a_poorer_linear_method_is_recognised(other):
    image, guess = (fused(IMAGES, SENSORS, method).image for method in ("adaptive", other))
    result = fused(IMAGES, SENSORS, "adaptive", guess=guess)
    assert db(result.image, TRUTH) > db(image, TRUTH) - 0.2 > db(guess, TRUTH)
    assert result.diagnostics["guess_weight"] < 0.3
