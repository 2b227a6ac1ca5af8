"""Images that lie off each other, or on no neat grid. SciPy and GDAL put them there."""

import pickle
import re
import warnings

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from file_scenes import write_placed
from hypothesis import given, settings
from hypothesis import strategies as st
from rasterio.warp import transform as reproject_points
from scipy import ndimage
from test_calibration import RESPONSE, make_scene, observed, respond
from test_real_pairs import db, fused
from torch import nn

from torchfusion import (
    Blur,
    Raster,
    Resize,
    SpectralResponse,
    Subsample,
    Warp,
    fuse_files,
    load_sensors,
    read_image,
    save_sensors,
    simulate,
    write_image,
)
from torchfusion.calibration import registration
from torchfusion.calibration.registration import Windows, register
from torchfusion.cli import main
from torchfusion.io import Georeference
from torchfusion.io.georeference import epsg_keys
from torchfusion.operators.warp import lattice, sample_finely

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*off its place")

GROUND = make_scene(176, 176)
SCENE, BLURRED = GROUND[:, 40:136, 40:136], ndimage.gaussian_filter(GROUND, (0, 1.3, 1.3))
SHARP, INNER = respond(SCENE), np.s_[:, 24:-24, 24:-24]
ROWS, COLUMNS = NODES = 3.0 * np.indices((32, 32)) + 1
PLACES = {
    "shift": np.stack([ROWS - 4.4, COLUMNS + 13.7]),
    "rotation": np.stack([ROWS + 0.03 * (COLUMNS - 48), COLUMNS - 0.03 * (ROWS - 48)]),
    "terrain": np.stack([ROWS + 3 * np.sin(COLUMNS / 20), COLUMNS + 2.5 * np.cos(ROWS / 16)]),
}


def seen_at(places, ground=BLURRED):
    return np.stack([ndimage.map_coordinates(band, places + 40, mode="mirror") for band in ground])


@pytest.fixture(scope="module")
def registered():
    return db(fused(observed(seen_at(NODES), SHARP)).image, SCENE, INNER)


@pytest.mark.parametrize("mode", ["bicubic", "bilinear"])
@pytest.mark.parametrize("ratio", [4, 2.5])
def test_resize_is_interpolate(mode, ratio):
    scene = torch.tensor(SCENE[:, :40, :60])
    expected = F.interpolate(scene[None], scale_factor=1 / ratio, mode=mode, antialias=True)[0]
    torch.testing.assert_close(Resize(ratio, mode)(scene), expected)


@pytest.mark.parametrize("layer", [Resize(2.5), Resize(3, "area"), Warp(PLACES["terrain"], (32, 32))], ids=str)
def test_adjoints(layer):
    scene = torch.tensor(SCENE)
    image = torch.rand(layer(scene).shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    torch.testing.assert_close((layer(scene) * image).sum(), (scene * layer.adjoint(image, (96, 96))).sum())


def test_a_warp_samples_where_it_says():
    made = Warp(PLACES["terrain"] + 40, (32, 32))(torch.tensor(BLURRED))
    assert db(made, seen_at(PLACES["terrain"])) > 60


def test_fine_sampling_keeps_a_wave_of_four_pixels():
    places = lattice((8, 40)) + 10.5
    wave = torch.cos(torch.pi / 2 * lattice((32, 64))[1:])
    torch.testing.assert_close(sample_finely(wave, places), torch.cos(torch.pi / 2 * places[1:]), atol=0.01, rtol=0)


@settings(max_examples=10)
@given(st.tuples(*[st.floats(-24, 24)] * 2).filter(lambda shift: max(map(abs, shift)) > 4))
def test_any_shift_up_to_eight_coarse_pixels_is_found_and_reported(shift):
    places = NODES + np.reshape(shift, (2, 1, 1))
    images = (Windows.of(name, image) for name, image in zip("ab", observed(seen_at(places), SHARP), strict=True))
    with pytest.warns(UserWarning, match="a lies up to .* off its place on b"):
        found = register(*images, Warp.spaced([1, 1], [3, 3], (32, 32)))
    assert np.abs(found.at(lattice((32, 32))).numpy() - places).max() < 0.15


def test_blocks_join_into_one_field_across_one_that_has_no_match(monkeypatch):
    monkeypatch.setattr(registration, "BLOCK", 28)
    nodes = 3.0 * np.indices((52, 52)) + 1
    places = nodes + np.stack([0.04 * nodes[1], 5 + 0 * nodes[0]])
    coarse, sharp = observed(seen_at(places - 40), respond(GROUND))
    coarse[:, :28, :28] = torch.nan
    found = register(Windows.of("a", coarse), Windows.of("b", sharp), Warp.spaced([1, 1], [3, 3], (52, 52)))
    assert np.abs(found.at(lattice((52, 52))).numpy() - places)[:, 31:].max() < 0.5  # clear of the hole


@pytest.mark.parametrize("name", PLACES)
def test_the_result_lies_on_the_sharp_image_and_its_sensors_serve_again(tmp_path, registered, name):
    images = observed(seen_at(PLACES[name]), SHARP)
    result = pickle.loads(pickle.dumps(fused(images, reference=SCENE)))
    assert db(result.image, SCENE, INNER) > registered - 1
    assert result.sample(1)[0].shape == result.observed.shape == SCENE.shape
    assert db(result.sensors[0](torch.tensor(SCENE)), images[0], np.s_[:, 8:-8, 8:-8]) > 40
    save_sensors(tmp_path / "sensors.pt", result.sensors)
    assert torch.equal(fused(images, load_sensors(tmp_path / "sensors.pt")).image, result.image)


def test_a_given_coarse_sensor_keeps_the_result_in_its_place(registered):
    sensors = [nn.Sequential(Blur.gaussian(1.3), Subsample(3, 1)), None]
    result = fused(observed(seen_at(NODES), respond(GROUND[:, 47:143, 30:126])), sensors)
    assert db(result.image, SCENE, INNER) > registered - 0.7


def test_a_band_that_lies_off_the_others(registered):
    coarse = np.concatenate([seen_at(NODES)[:9], seen_at(NODES + np.reshape([1, 3], (2, 1, 1)))[9:]])
    result = fused(observed(coarse, SHARP))
    assert result.sensors[0][0].bands == 12 and db(result.image, SCENE, INNER) > registered - 3


def test_a_fractional_ratio_from_the_shapes(registered):
    images = observed(seen_at(96 / 35 * (np.indices((35, 35)) + 0.5) - 0.5), SHARP)
    assert db(fused(images).image, SCENE, INNER) > registered - 0.7


def test_gradients_pass_through_a_warp():
    sensors = [nn.Sequential(Blur.gaussian(1.3), Warp(PLACES["rotation"], (32, 32))), SpectralResponse(RESPONSE)]
    images = [image.requires_grad_() for image in observed(seen_at(PLACES["rotation"]), SHARP)]
    gradients = torch.autograd.grad(fused(images, sensors).image[INNER].sum(), images)
    assert all(each.isfinite().all() and each.any() for each in gradients)


ZERO_PADDED = nn.Sequential(Blur.gaussian(1.7, padding="zeros"), Subsample(4))


@pytest.mark.parametrize("spatial", [Resize(4), Resize(4, "bilinear"), ZERO_PADDED], ids=["cubic", "linear", "zeros"])
def test_estimated_sensors_fit_what_network_papers_use(spatial):
    sensors = [spatial, SpectralResponse(RESPONSE)]
    images = simulate(torch.tensor(SCENE).float(), sensors, 45, seed=0)
    assert db(fused(images).image, SCENE) > db(fused(images, sensors).image, SCENE) - 0.3


def test_a_sensor_that_is_wrong_at_the_border_is_reported_and_refined():
    right, wrong = (
        [each, SpectralResponse(RESPONSE)] for each in (ZERO_PADDED, nn.Sequential(Blur.gaussian(1.7), Subsample(4)))
    )
    images, inner = simulate(torch.tensor(SCENE).float(), right, 45, seed=0), np.s_[:, 12:-12, 12:-12]
    with pytest.warns(UserWarning, match="pass refine=True"):
        fused(images, wrong)
    best = fused(images, right).image
    assert db(fused(images, wrong, reconcile=True).image, SCENE, inner) > db(best, SCENE, inner) - 1
    assert db(fused(images, wrong, refine=True).image, SCENE) > db(best, SCENE) - 0.3


def placed_pair(folder, kind):
    """The sharp image has 10 m pixels in zone 33. Each coarse pixel holds what lies at its centre."""
    west, north, epsg, side = 750_000.0, 4_200_000.0, 32633, 44
    cos, sin = 30 * np.cos(0.3), 30 * np.sin(0.3)
    true = {
        "fractional": (27.0, 0, west - 100, 0, -27.0, north + 100),
        "rotated": (cos, sin, west - 340, sin, -cos, north - 40),
        "flipped": (30.0, 0, west - 180, 0, 30.0, north - 1140),
    }.get(kind, (30.0, 0, west - 180, 0, -30.0, north + 180))
    if kind == "another zone":
        (x,), (y,), epsg = *reproject_points("EPSG:32633", "EPSG:32634", [west + 480], [north - 480]), 32634
        true = (30.0, 0, x - 660, 0, -30.0, y + 660)
    rows, columns = np.indices((side, side)).reshape(2, -1) + 0.5
    x, y = np.reshape(true, (2, 3)) @ [columns, rows, np.ones(side**2)]
    x, y = np.reshape(reproject_points(f"EPSG:{epsg}", "EPSG:32633", x, y), (2, side, side))
    coarse, sharp = observed(seen_at(np.stack([north - y, x - west]) / 10 - 0.5), SHARP)
    stated = np.add(true, [0, 0, 137 * (kind == "mislocated"), 0, 0, 0])
    place = Georeference(tuple(stated.tolist()), epsg_keys(epsg, projected=True))
    write_image(folder / "hs.tif", coarse, Raster(coarse, georeference=place))
    return [folder / "hs.tif", write_placed(folder / "ms.tif", sharp, 10, west, north, 32633)]


@pytest.mark.parametrize("kind", ["mislocated", "fractional", "rotated", "flipped", "another zone"])
def test_files_on_any_grid_whole_and_in_tiles(tmp_path, registered, kind):
    files, output = placed_pair(tmp_path, kind), tmp_path / "out.tif"
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        written = fuse_files(files, output, method="closed_form")
    assert len(said) == (kind == "mislocated")
    assert db(whole := read_image(output).data, SCENE, INNER) > registered - 1
    fuse_files(
        files,
        output,
        None if kind in ("mislocated", "rotated") else written.sensors,
        method="closed_form",
        tile=48,
        workers=1,
    )
    assert db(read_image(output).data, SCENE) > db(whole, SCENE) - 0.5


def test_a_given_blur_is_registered_too(tmp_path, registered):
    files = placed_pair(tmp_path, "mislocated")
    assert not main(
        ["fuse", *map(str, files), "-o", str(tmp_path / "o.tif"), "--method=closed_form", "--blur-sigma=1.3"]
    )
    assert db(read_image(tmp_path / "o.tif").data, SCENE, INNER) > registered - 1


@pytest.mark.parametrize("kind", ["wider", "rotated"])
def test_score_places_its_files_as_fuse_does(tmp_path, capsys, kind):
    coarse, sharp = placed_pair(tmp_path, kind)
    truth = write_placed(tmp_path / "truth.tif", torch.tensor(SCENE), 10, 750_000, 4_200_000, 32633)
    assert not main(["score", str(truth), "--coarse", str(coarse), "--sharp", str(sharp)])
    assert float(re.findall(r"[\d.]+", capsys.readouterr().out)[-1]) > 0.85  # HQNR
