"""Tiled fusion against the same scene fused whole, and the parts that make the two agree."""

import warnings
from dataclasses import replace
from types import SimpleNamespace

import pytest
import torch
from file_scenes import BANDS, RESPONSE, make_truth, write_pair
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from torchfusion import (
    HMC,
    Blur,
    Decimate,
    SpectralResponse,
    Subsample,
    fuse,
    fuse_files,
    metrics,
    read_image,
    simulate,
    write_image,
)
from torchfusion.core import memory
from torchfusion.core.tags import unpack
from torchfusion.io import Source
from torchfusion.methods import METHODS
from torchfusion.methods.closed_form import ClosedForm
from torchfusion.pipeline.scene import FileScene
from torchfusion.pipeline.tiling.layout import Layout, largest_window
from torchfusion.pipeline.tiling.sample import SceneSample
from torchfusion.pipeline.tiling.survey import survey

pytestmark = pytest.mark.filterwarnings("ignore::torchfusion.ConvergenceWarning")


def tiled(pair, tile=32, method="closed_form", **options):
    output = pair.paths[0].with_name("out.tif")
    options = {"sensors": pair.sensors, "seed": 0, "workers": 1} | options
    written = fuse_files(pair.paths, output, method=method, tile=tile, **options)
    return read_image(output).data, written


def loss(image, whole, truth):
    return float(metrics.rsnr(whole, truth) - metrics.rsnr(image, truth))


@pytest.fixture
def small_samples(monkeypatch):
    monkeypatch.setattr("torchfusion.pipeline.tiling.sample.largest_window", lambda scene, method: 96)


@given(st.integers(1, 60), st.integers(1, 60), st.integers(4, 30), st.integers(0, 9))
def test_cores_cover_every_pixel_once(height, width, tile, margin):
    layout, covered = Layout((height, width), tile, margin, wraps=False), torch.zeros(height, width)
    for index in range(len(layout)):
        covered[layout.core(index)] += 1
        assert layout.touching(*layout.core(index)) == [index]
        for core, window, length in zip(layout.core(index), layout.window(index), (height, width), strict=True):
            assert 0 <= window.start <= core.start < core.stop <= window.stop <= length
    assert (covered == 1).all()


@pytest.mark.parametrize(
    "geometry",
    [
        {},
        {"padding": "circular"},
        {"size": (65, 70), "spatial": nn.Sequential(Blur.gaussian(1.2, size=6), Subsample(3, (2, 1)))},
        {"size": (66, 67), "spatial": Decimate(4)},
    ],
)
def test_tiles_leave_no_seam(tmp_path, geometry):
    pair = write_pair(tmp_path, **geometry)
    image, written = tiled(pair)
    whole = fuse(pair.images, pair.sensors, method="closed_form").image
    assert written.tiles > 4
    # At the border a tile sees the far side, if the blur wraps around, and the whole scene's prior does not.
    inside = (..., *[slice(12, -12) if "padding" in geometry else slice(None)] * 2)
    assert (image - whole)[inside].abs().max() < 0.2 * (whole - pair.truth).std()
    assert sorted(path.name for path in tmp_path.iterdir()) == ["hs.tif", "ms.tif", "out.tif"]


def test_a_circular_blur_that_cannot_wrap_spoils_no_border(tmp_path):
    pair = write_pair(tmp_path, (50, 63), padding="circular")
    whole = fuse(pair.images, pair.sensors, method="closed_form").image
    assert loss(tiled(pair)[0], whole, pair.truth) < 0.5


@pytest.mark.parametrize("method", ["closed_form", HMC(draws=30, burn_in=5), "adaptive"])
def test_bayesian_methods_keep_their_quality_and_their_uncertainty(tmp_path, method):
    pair = write_pair(tmp_path, (32, 96))
    image, _ = tiled(pair, 48, method, std=tmp_path / "std.tif")
    whole = fuse(pair.images, pair.sensors, method=method, seed=0)
    assert loss(image, whole.image, pair.truth) < 0.1
    assert float(read_image(tmp_path / "std.tif").data.mean()) == pytest.approx(float(whole.std.mean()), rel=0.05)


@pytest.mark.parametrize("method", ["hardie", "zhang", "bicubic"])
def test_baselines_are_tiled_too(tmp_path, method):
    pair = write_pair(tmp_path, (32, 96))
    assert loss(tiled(pair, 48, method)[0], fuse(pair.images, pair.sensors, method=method).image, pair.truth) < 0.1


def test_three_resolutions(tmp_path):
    truth = make_truth(48, 96)
    sensors = [
        nn.Sequential(Decimate(2), SpectralResponse(RESPONSE)),
        SpectralResponse(torch.ones(1, BANDS) / BANDS),
        nn.Sequential(Blur.gaussian(1.3), Subsample(3, 1)),
    ]
    images, paths = simulate(truth, sensors, [40, 40, 40], seed=0), [tmp_path / f"{i}.tif" for i in range(3)]
    for path, image in zip(paths, images, strict=True):
        write_image(path, image)
    image, written = tiled(SimpleNamespace(paths=paths, sensors=sensors), 44)  # rounded up to 48
    assert written.tiles == 2
    assert loss(image, fuse(images, sensors, method="closed_form").image, truth) < 0.05


@pytest.mark.parametrize("blind", [False, True])
def test_a_sample_stands_for_the_scene_and_no_input_is_read_whole(tmp_path, small_samples, monkeypatch, blind):
    # With one sharp band, the subspace needs no component of pure noise, whose fit is chance in so small a sample.
    pair = write_pair(tmp_path, (160, 182), ratio=2, response=RESPONSE[:1])
    sensors, read, largest = None if blind else pair.sensors, Source.read, []

    def watched(source, *window):
        pixels = read(source, *window)
        largest.append(pixels[0].numel() / (source.shape[1] * source.shape[2]))
        return pixels

    with monkeypatch.context() as patch:
        patch.setattr(Source, "read", watched)
        patch.setattr("torchfusion.calibration.registration.BLOCK", 24)
        fuse_files(pair.paths, tmp_path / "out.tif", sensors, method="closed_form", tile=64, workers=1)
    whole = fuse(pair.images, sensors, method="closed_form").image
    # The sample has a sixteenth of a real one's pixels.
    assert loss(read_image(tmp_path / "out.tif").data, whole, pair.truth) < 0.1
    assert max(largest) < 0.4


def test_the_noise_of_a_sampled_scene_is_that_of_the_whole(tmp_path, small_samples, monkeypatch):
    pair, found, fit = write_pair(tmp_path, (190, 180)), [], ClosedForm.fit
    whole = fuse(pair.images, pair.sensors, method="closed_form")
    monkeypatch.setattr(ClosedForm, "fit", lambda *given: found.append(fit(*given)) or found[0])
    assert loss(tiled(pair, 96)[0], whole.image, pair.truth) < 0.1
    for sampled, everywhere in zip(found[0].spectral.noise_variance, whole.noise_variance, strict=True):
        assert sampled.tolist() == pytest.approx(everywhere.tolist(), rel=0.02)


@pytest.mark.parametrize("method", ["hardie", "zhang", "bicubic", "aihs", "gsa", "mtf_glp", "bdsd_pc"])
def test_baselines_give_nodata_where_the_coarse_image_has_none(tmp_path, method):
    def spoil(coarse, sharp):
        coarse[:, :, 24:] = torch.nan

    pair = write_pair(tmp_path, (16, 120), ratio=2, spoil=spoil, response=RESPONSE[:1])
    image, written = tiled(pair, 40, method)
    assert image[:, :, 49:].isnan().all() and written.empty_tiles == 1
    assert image[:, :, :47].isfinite().all() and metrics.rsnr(image, pair.truth) > 15


def read_sample(pair):
    scene = FileScene.open(pair.paths, pair.sensors)
    sample = SceneSample.plan(scene, METHODS["closed_form"])
    return sample.read(scene, survey(scene, sample.cell)[0], blind=False)


def test_the_images_of_a_sample_agree_across_its_joins(tmp_path, small_samples):
    pair = write_pair(tmp_path, (203, 190), ratio=3)
    spatial, response = pair.sensors
    coarse, sharp = read_sample(pair)
    in_scene = (spatial(pair.images[1]) - response(pair.images[0])).std()
    assert sharp[0].numel() < 0.3 * 203 * 190
    assert (spatial(sharp) - response(coarse)).std() < 1.05 * in_scene
    assert torch.allclose(sharp[:, -20:, -20:], pair.images[1][:, -20:, -20:], atol=1e-6)


def test_the_sample_goes_where_the_data_are(tmp_path, small_samples):
    def keep_the_middle(coarse, sharp):
        coarse[:, :24] = coarse[:, 96:] = sharp[:, :, :48] = sharp[:, :, 192:] = torch.nan
        coarse[3] = coarse[3] * 0 + 0.7

    coarse, sharp = read_sample(write_pair(tmp_path, (241, 241), ratio=2, spoil=keep_the_middle))
    assert min(coarse.isfinite().float().mean(), sharp.isfinite().float().mean()) > 0.7
    assert len(coarse[3][coarse[3].isfinite()].unique()) == 1


@pytest.mark.parametrize("method", ["closed_form", HMC(draws=4, burn_in=1), "adaptive"])
def test_empty_tiles_are_skipped_and_half_empty_ones_fused(tmp_path, method):
    def spoil(coarse, sharp):
        # From the left: both images, only the coarse one, neither, and only the sharp one.
        sharp[:, :, 24:144] = coarse[:, :, 42:] = coarse[7] = torch.nan

    pair = write_pair(tmp_path, (12, 216), ratio=2, spoil=spoil)
    pair.sensors[1] = SpectralResponse(RESPONSE * (torch.arange(BANDS) < 7))
    write_image(pair.paths[1], pair.sensors[1](pair.truth) + 0 * pair.images[1])
    image, written = tiled(pair, 24, method, noise_variance=[1e-3, 1e-3])
    assert (written.tiles, written.empty_tiles) == (9, 2)
    assert image[:, :, 86:144].isnan().all() and image[7].isnan().all()
    for columns in (slice(0, 82), slice(144, None)):
        assert metrics.rsnr(image[:5, :, columns], pair.truth[:5, :, columns]) > 18


def test_a_scene_that_might_not_fit_is_tiled_unasked(tmp_path, monkeypatch):
    pair = write_pair(tmp_path)
    assert tiled(pair, None)[1].tiles == 0
    monkeypatch.setattr("torchfusion.pipeline.files.available_memory", lambda: 10**6)
    assert tiled(pair, None)[1].tiles == 1


def test_a_fusion_in_memory_that_cannot_fit_is_refused():
    coarse, sharp = torch.ones(()).expand(200, 25_000, 25_000), torch.ones(()).expand(4, 100_000, 100_000)
    with pytest.raises(ValueError, match=r"200x100000x100000 .* needs about \d+\.\d GB.*--tile"):
        fuse([coarse, sharp])


def test_a_tile_that_cannot_fit_is_refused(tmp_path, monkeypatch):
    pair = write_pair(tmp_path)
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(available=10**6))
    with pytest.raises(ValueError, match="smaller tile"):
        tiled(pair)


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/job/step", {"job/memory.max": "9000", "job/memory.current": "5000", "job/step/memory.max": "max"}),
        ("4:memory:/job", {"memory/job/memory.limit_in_bytes": "9000", "memory/job/memory.usage_in_bytes": "5000"}),
    ],
)
def test_a_container_limit_counts(tmp_path, monkeypatch, membership, files):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
        (tmp_path / name).with_name("memory.stat").write_text("anon 7\ninactive_file 300\ntotal_inactive_file 300\n")
    (tmp_path / "own").write_text(f"1:cpu:/\n{membership}\n")
    monkeypatch.setattr(memory, "CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "OWN_CGROUPS", tmp_path / "own")
    assert memory.available_memory() == 9000 - 5000 + 300


def test_default_windows_shrink_as_bands_grow(tmp_path):
    scene = FileScene.open(write_pair(tmp_path).paths, None)
    sides = [largest_window(replace(scene, shape=(bands, 9, 9)), METHODS["adaptive"]) for bands in (8, 100, 400)]
    assert sides[0] > sides[1] > sides[2] > 200


def test_a_foreign_sensor_is_fused_only_whole(tmp_path):
    pair = write_pair(tmp_path, (32, 32), spatial=nn.AvgPool2d(4))
    with pytest.raises(ValueError, match="how far a sensor sees"):
        tiled(pair)
    assert metrics.rsnr(tiled(pair, None)[0], pair.truth) > 25


def test_warnings_from_tiles_are_given_once(tmp_path):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        tiled(write_pair(tmp_path, (32, 64)), method=HMC(draws=4, burn_in=0))
    assert sum("in 2 of 2 tiles: the chain has not converged" in str(each.message) for each in caught) == 1


def test_a_stored_model_builds_only_the_packages_dataclasses():
    for module, name in (("subprocess", "Popen"), ("torchfusion.io", "write_image"), ("file_scenes", "Fatal")):
        with pytest.raises(ValueError, match=name):
            unpack({"module": module, "class": name, "fields": {}}, METHODS["hmc"])


@given(st.integers(17, 200), st.integers(17, 200), st.integers(1, 3), st.integers(0, 3), st.integers(0, 100))
def test_a_sample_has_the_geometry_of_a_scene(tmp_path_factory, height, width, ratio, offset, hole):
    def spoil(coarse, sharp):
        sharp[:, : min(hole, height // 2), :hole] = torch.nan

    spatial = Decimate(ratio) if offset >= ratio else nn.Sequential(Blur.box(ratio + 1), Subsample(ratio, offset))
    pair = write_pair(tmp_path_factory.mktemp("sample"), (height, width), spatial=spatial, spoil=spoil)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("torchfusion.pipeline.tiling.sample.largest_window", lambda scene, method: 48)
        coarse, sharp = read_sample(pair)
    disagreement = spatial(sharp) - pair.sensors[1](coarse)
    assert disagreement.isfinite().float().mean() > 0.3
    assert disagreement.square().nanmean().sqrt() < 0.015  # the noise is about 0.008
