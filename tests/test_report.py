"""What a user with no reference is told: the figures, and the page."""

import copy
import json
import pickle
import warnings
import weakref
from pathlib import Path

import numpy as np
import pytest
import torch
from file_scenes import RESPONSE, make_truth, write_pair, write_placed
from matplotlib.figure import Figure
from PIL import Image
from scipy import ndimage
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn

from torchfusion import Blur, Decimate, SpectralResponse, Subsample, Warp, fuse, fuse_files, read_image, simulate
from torchfusion.cli import main

TRUTH = make_truth(48, 64)
SENSORS = [nn.Sequential(Blur.from_mtf(0.35, 4), Subsample(4, (1, 3))), SpectralResponse(RESPONSE)]
IMAGES = simulate(TRUTH, SENSORS, 40, seed=0)
FIGURES = ["consistency", "detail_kept", "mtf_gain", "shift"]


@pytest.fixture
def pages(monkeypatch):
    """The figures that would have been saved. Rendering them is the slow part."""
    figures = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, path, **_: (figures.append(figure), Path(path).touch()))
    return figures


def words(page):
    return " ".join(" ".join([*(text.get_text() for text in page.texts), *map(title, page.axes)]).split())


def title(axes):
    return axes.get_title().replace("\n", " ")


def shown(page, start):
    return next(axes.images[0].get_array() for axes in page.axes if title(axes).startswith(start))


def decibels(image, seen):
    return 10 * np.log10(np.nansum(image**2) / np.nansum((image - seen) ** 2))


def detail_kept(image, sharp):
    seen = np.tensordot(RESPONSE, image, 1)
    ours, theirs = (each - ndimage.gaussian_filter(each, (0, 1, 1), mode="mirror") for each in (seen, sharp))
    return (ours * theirs).sum() / (theirs**2).sum()


@pytest.mark.parametrize("method", ["bicubic", "closed_form"])
def test_the_figures_are_those_worked_out_with_scipy(method):
    coarse = IMAGES[0].clone()
    coarse[:, 3, 4] = torch.nan
    result = fuse([coarse, IMAGES[1]], SENSORS, method=method)
    found, image = result.diagnostics, result.image.numpy()
    sigma = 4 * np.sqrt(-2 * np.log(0.35)) / np.pi
    seen = ndimage.gaussian_filter(image, (0, sigma, sigma), mode="mirror")[:, 1::4, 3::4]
    assert found["consistency"] == pytest.approx(decibels(coarse.numpy(), seen), abs=0.1)
    assert found["detail_kept"] == pytest.approx(detail_kept(image, IMAGES[1].numpy()), abs=0.02)
    assert found["mtf_gain"] == pytest.approx(0.35, abs=0.005)
    assert found["shift"] == pytest.approx((1 - 1.5, 3 - 1.5))


def test_a_warped_image_is_judged_where_it_lies():
    sensors = [nn.Sequential(Blur.from_mtf(0.3, 4), Warp.spaced((2.2, 0.1), (4, 4), (12, 16))), SENSORS[1]]
    found = fuse(simulate(TRUTH, sensors, 40, seed=0), sensors, method="closed_form").diagnostics
    assert found["shift"] == pytest.approx((0.7, -1.4)) and found["mtf_gain"] == pytest.approx(0.3, abs=0.01)
    assert found["consistency"] == pytest.approx(40, abs=2) and found["detail_kept"] > 0.8


@pytest.mark.parametrize(
    "read",
    [
        dict,
        copy.copy,
        lambda found: found.copy(),
        lambda found: {} | found,
        lambda found: pickle.loads(pickle.dumps(found)),
        lambda found: json.loads(json.dumps(found)),
        lambda found: eval(repr(found)),
        lambda found: dict(zip(found, found.values(), strict=True)),
        lambda found: {name: found.get(name) for name in found},
        lambda found: {name: found.pop(name) for name in FIGURES},
    ],
)
def test_the_diagnostics_are_a_dict_however_they_are_first_read(read):
    found = read(fuse(IMAGES, SENSORS, method="bicubic").diagnostics)
    assert list(found) == FIGURES and found["mtf_gain"] == pytest.approx(0.35, abs=0.005)


def test_the_figures_outlive_a_training_step_and_hold_no_graph():
    sensors = [nn.Sequential(Blur.gaussian(1.85, learnable=True), Subsample(4, (1, 3))), SENSORS[1]]
    images = [image.clone().requires_grad_() for image in IMAGES]
    expected, found = (fuse(images, sensors, method="closed_form").diagnostics for _ in range(2))
    expected = [expected[name] for name in FIGURES]
    with torch.no_grad():
        sensors[0][0].kernel[0] += 1
        images[0].zero_()
    leaf = weakref.ref(images.pop())
    assert leaf() is None
    assert [found[name] for name in FIGURES] == expected


def test_the_page_shows_a_cloud_and_only_its_own_scenes_warnings(tmp_path, pages):
    cloudy = IMAGES[1].clone()
    cloudy[:, 8:32, 8:32] = 2 * make_truth(24, 24, seed=1)[:2]
    batch = [IMAGES[0].expand(2, -1, -1, -1), torch.stack([make_truth(48, 64, seed=2)[:2], cloudy])]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = pickle.loads(pickle.dumps(fuse(batch, SENSORS, method="closed_form", reconcile=True)))
    for scene in (0, 1):
        result.report(tmp_path / "page.png", scene)
    assert "the coarse image and the sharp image do not look like the same place" in words(pages[0])
    assert "same place" not in words(pages[1]) and len(pages[1].axes) == 12
    mismatch, weights = (shown(pages[1], start) for start in ("Probability", "Weight"))
    assert mismatch[3:7, 3:7].mean() > 0.9 > 0.1 > mismatch[:, 11:].mean()
    assert weights[3:7, 3:7].mean() < 0.3 * weights[:, 11:].mean()


def test_a_baseline_of_three_images_leaves_out_what_it_lacks(tmp_path, pages):
    sensors = [SENSORS[1], nn.Sequential(Decimate(2), SpectralResponse(torch.eye(8)[:3])), SENSORS[0]]
    result = fuse(simulate(TRUTH, sensors, 40, seed=0), sensors, method="gsa", all_bands=True)
    result.report(tmp_path / "page.png")
    said = words(pages[0])
    assert "8 bands of 48 x 64" in said and "Image 2 given back" in said and "no warnings" in said
    assert not any(word in said for word in ("Error bars", "Weight", "Signal over noise", "Agreement"))
    np.testing.assert_allclose(shown(pages[0], "Close-up: GSA"), shown(pages[0], "Close-up: the result"), atol=1e-5)


def test_the_page_is_a_pdf_by_its_name_and_an_image_in_tensorboard(tmp_path):
    fuse(IMAGES, SENSORS, method="bicubic", log_dir=tmp_path).report(tmp_path / "new" / "page.PDF")
    assert (tmp_path / "new" / "page.PDF").read_bytes().startswith(b"%PDF")
    assert EventAccumulator(str(tmp_path)).Reload().Images("report")[0].width > 600


def test_refusals_come_before_the_fusion(tmp_path, capsys):
    pair, result = write_pair(tmp_path), fuse(IMAGES, SENSORS, method="bicubic")
    for path, message in ((tmp_path / "page.html", ".png or .pdf"), (pair.paths[0] / "page.png", "cannot be created")):
        with pytest.raises(ValueError, match=message):
            result.report(path)
        assert main(["fuse", *map(str, pair.paths), "-o", str(tmp_path / "out.tif"), "--report", str(path)]) == 1
        assert message in capsys.readouterr().err and not (tmp_path / "out.tif").exists()
    with pytest.raises(ValueError, match="has 1"):
        result.report(tmp_path / "page.png", 1)
    old = pickle.loads((Path(__file__).parent / "stored" / "results_v1" / "zhang.pkl").read_bytes())
    with pytest.raises(ValueError, match="fuse again"):
        old.report(tmp_path / "page.png")


def test_the_command_prints_the_figures_and_draws_the_page(tmp_path, capsys):
    paths = write_placed(tmp_path / "hs.tif", IMAGES[0], 4, 0, 0), write_placed(tmp_path / "ms.tif", IMAGES[1], 1, 0, 0)
    options = ["--method", "bicubic", "--mtf-gain", "0.35", "--report", str(tmp_path / "page.png")]
    assert main(["fuse", *map(str, paths), "-o", str(tmp_path / "out.tif"), *options]) == 0
    assert "of the sharp detail kept; MTF gain 0.35; shift" in capsys.readouterr().out
    assert min(Image.open(tmp_path / "page.png").size) > 600


@pytest.mark.parametrize("options", [{}, {"tile": 64, "workers": 1}])
def test_the_shift_of_a_registered_file_is_from_its_georeferencing(tmp_path, options):
    truth = make_truth(80, 80)
    coarse, sharp = Decimate(4)(truth[:, 14:78, 1:65]), SENSORS[1](truth[:, 8:72, 8:72])
    paths = write_placed(tmp_path / "hs.tif", coarse, 4, 0, 0), write_placed(tmp_path / "ms.tif", sharp, 1, 0, 0)
    with pytest.warns(UserWarning, match="off its place"):
        written = fuse_files(paths, tmp_path / "out.tif", [Blur.box(5), SENSORS[1]], method="bicubic", **options)
    assert written.diagnostics["shift"] == pytest.approx((6, -7), abs=0.2)


def test_a_tiled_run_is_judged_by_a_window_with_data(tmp_path, pages):
    def spoil(coarse, sharp):
        coarse[..., 30:] = sharp[..., 120:] = 0

    pair, output = write_pair(tmp_path, (32, 384), spoil=spoil), tmp_path / "out.tif"
    options = {"method": "closed_form", "tile": 128, "workers": 1, "std": tmp_path / "std.tif"}
    with pytest.warns(UserWarning, match="collar"):
        found = fuse_files(pair.paths, output, pair.sensors, report=tmp_path / "page.png", **options).diagnostics
    said = words(pages[0])
    assert "rows 0 to 31 and columns 0 to 1" in said and said.count("hs.tif has a collar") == 1
    assert "Error bars" in said and "Signal over noise" in said
    image, sharp = read_image(output).data.numpy()[..., :120], pair.images[1].numpy()[..., :120]
    seen = ndimage.gaussian_filter(image, (0, 1.6, 1.6))[:, 4:28:4, 4:112:4]
    assert found["consistency"] == pytest.approx(decibels(pair.images[0].numpy()[:, 1:7, 1:28], seen), abs=0.5)
    assert found["shift"] == pytest.approx((-1.5, -1.5))
    assert found["detail_kept"] == pytest.approx(detail_kept(image, sharp), abs=0.04)
