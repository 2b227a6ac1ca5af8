"""The manual's links lead somewhere, and its step-by-step examples do what it says."""

import re
import shlex
from pathlib import Path

import pytest
import rasterio
import torch
from file_scenes import write_pair

from torchfusion import metrics, read_image
from torchfusion.cli import main
from torchfusion.core.tags import TAGS
from torchfusion.methods import METHODS

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.S | re.M)


def prose(page):
    return BLOCK.sub("", page.read_text("utf-8"))


def blocks(name):
    return BLOCK.findall((ROOT / "docs" / name).read_text("utf-8"))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda page: page.name)
def test_links_lead_to_a_file_and_a_heading(page):
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / name if name else page
        assert target.exists(), name
        assert not anchor or anchor in anchors(target), f"{name}#{anchor}"


def test_the_guide_to_the_layers_runs():
    exec(dict(blocks("layers.md"))["python"], names := {})
    assert names["network"].weight.grad.any() and names["loss"].shape == (4,)


def test_the_walkthrough_ends_in_a_geotiff_on_the_sharp_grid(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for language, text in blocks("walkthrough.md"):
        printed = capsys.readouterr().out
        if language == "python":
            exec(text, {})
        elif language == "sh":
            for line in text.replace("\\\n", "").splitlines():
                assert main(shlex.split(line)[1:]) == 0, line
        else:
            assert printed == text
    with rasterio.open("fused.tif") as fused, rasterio.open("pair/sharp.tif") as sharp:
        assert (fused.count, fused.crs.to_epsg(), fused.transform) == (200, 32616, sharp.transform)
    for name, stated in (("fused.tif", 31), ("bicubic.tif", 24)):
        assert metrics.rsnr(read_image(name).data, read_image("scene.tif").data) == pytest.approx(stated, abs=1)


@pytest.mark.parametrize("options", [[], ["--tile", "32", "--workers", "1"]])
def test_the_example_of_a_new_method_works_whole_and_in_tiles(tmp_path, monkeypatch, options):
    monkeypatch.setitem(METHODS, "flat", None)  # so that both are taken out again
    monkeypatch.setitem(TAGS, "band means", None)
    exec(dict(blocks("development.md"))["python"], {"__name__": __name__})
    pair, output = write_pair(tmp_path), tmp_path / "out.tif"
    assert main(["fuse", *map(str, pair.paths), "-o", str(output), "--method", "flat", *options]) == 0
    torch.testing.assert_close(read_image(output).data[:, 40, 70], pair.images[0].mean((1, 2)))
