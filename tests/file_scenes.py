"""Small scenes on disk, and methods that misbehave. Worker processes import this, so it stays light."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import torch
from torch import nn

from torchfusion import HMC, Blur, Raster, SpectralResponse, Subsample, simulate, write_image
from torchfusion.io import Georeference
from torchfusion.io.georeference import epsg_keys

BANDS = 8
WAVELENGTHS = [450.0 + 50 * band for band in range(BANDS)]
RESPONSE = torch.tensor([[2.0, 2, 1, 0, 0, 0, 0, 0], [0, 0, 0, 1, 1, 1, 1, 1]]) / 5


class Pair(NamedTuple):
    paths: list[Path]
    sensors: list[nn.Module]
    truth: torch.Tensor
    images: list[torch.Tensor]


def make_truth(height, width, seed=0):
    """Three materials, in patches that wrap around."""
    generator = torch.Generator().manual_seed(seed)
    fields = Blur.gaussian(2.0, padding="circular")(torch.randn(3, height, width, generator=generator))
    spectra = 0.2 + torch.rand(BANDS, 3, generator=generator)
    return torch.einsum("bk,khw->bhw", spectra, torch.softmax(12 * fields, 0))


def write_pair(folder, size=(64, 80), ratio=4, padding="reflect", spatial=None, spoil=None, response=RESPONSE):
    """`spoil(coarse, sharp)` may change the images before they are written."""
    truth = make_truth(*size)
    spatial = spatial or nn.Sequential(Blur.gaussian(0.4 * ratio, padding=padding), Subsample(ratio))
    sensors = [spatial, SpectralResponse(response)]
    images = list(simulate(truth, sensors, [40, 40], seed=0))
    if spoil:
        spoil(*images)
    paths = [folder / "hs.tif", folder / "ms.tif"]
    write_image(paths[0], images[0], wavelengths=WAVELENGTHS)
    write_image(paths[1], images[1])
    return Pair(paths, sensors, truth, images)


def write_placed(path, image, pixel, west, north, epsg=32632, **metadata):
    grid = Georeference((pixel, 0.0, west, 0.0, -pixel, north), epsg_keys(epsg, projected=True))
    write_image(path, image, Raster(image, georeference=grid), **metadata)
    return path


@dataclass(frozen=True)
class Fatal(HMC):
    """Ends its worker once `folder` holds two tiles: every time, or only until `marker` says that it has."""

    folder: Path = Path()
    marker: Path | None = None

    def solve(self, observations, fitted, run):
        if len(list(self.folder.glob("tile-*"))) >= 2 and not (self.marker and self.marker.exists()):
            if self.marker:
                self.marker.touch()
            os._exit(1)
        return super().solve(observations, fitted, run)
