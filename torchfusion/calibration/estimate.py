"""Decide what each image's sensor lacks, and estimate it."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ..operators.chain import Chain
from ..tensors import as_image
from .blur import FEWEST_PIXELS, BlurFit, fit_blur, known_blur
from .grid import Grid, check_grid, infer_grid
from .layers import copied_layers, degraded_around_holes, spatial_layers, spectral_layers
from .response import fit_response
from .sample import Sample, draw_sample, nearest_lines

_LEAST_AGREEMENT = 0.3  # real pairs of one place gave 0.63 and more, unrelated ones 0.2 and less


@torch.no_grad()
def estimate_sensors(
    images: Sequence[Tensor],
    sensors: Sequence[nn.Module | None] | None = None,
    *,
    refine: bool = False,
    grids: Sequence[Grid | None] | None = None,
) -> list[nn.Module]:
    """One sensor per (bands, height, width) image: the given one, or an estimate in place of `None`.

    The scene has the bands and units of the image with most bands, on the grid of the largest image. An image on
    another grid gets a `Blur` and a `Subsample`; one with other bands gets a `SpectralResponse` and a `BandGain`.

    `refine=True` also corrects the response, gains and offsets of given sensors, in a copy.
    `grids` says, per image, where its pixels lie; `None` takes the ratio from the shapes.
    """
    if len(images) < 2:
        raise ValueError(f"sensors are estimated from two images or more, not {len(images)}")
    for name, values in (("sensors", sensors), ("grids", grids)):
        if values is not None and len(values) != len(images):
            raise ValueError(f"there are {len(images)} images but {len(values)} {name}; give one each, or None")
    sensors, grids = sensors or [None] * len(images), grids or [None] * len(images)
    images = [_single(image, _name(index)) for index, image in enumerate(images)]
    with torch.autocast(images[0].device.type, enabled=False):
        calibration = _Calibration(images, sensors, grids)
        return [
            calibration.estimated(index) if sensor is None else calibration.refined(index, sensor) if refine else sensor
            for index, sensor in enumerate(sensors)
        ]


def _name(index: int) -> str:
    return f"images[{index}]"


def _single(value: Tensor, name: str) -> Tensor:
    image = as_image(value, name)
    if image.ndim != 3:
        raise ValueError(f"{name} is a batch; sensors are estimated from one scene, so pass {name}[0]")
    return image


class _Calibration:
    """The images' roles, and each pair's fit, made once."""

    def __init__(self, images: list[Tensor], sensors: Sequence[nn.Module | None], grids: Sequence[Grid | None]) -> None:
        self.images, self.grids = images, grids
        # A user's own module cannot be taken apart, so the others are estimated as if it were unknown too.
        chains = [None if sensor is None else Chain.of(sensor) for sensor in sensors]
        self.given = {index: chain for index, chain in enumerate(chains) if chain and not chain.foreign}
        self.areas = [image[0].numel() for image in images]
        indices = range(len(images))
        self.richest = max(indices, key=lambda i: (len(images[i]), -self.areas[i]))
        self.sharpest = max(indices, key=lambda i: (self.areas[i], i != self.richest, -len(images[i])))
        self.scene = images[self.sharpest].shape[1:]
        self.fits: dict[tuple[int, int], tuple[Sample, BlurFit]] = {}

    def estimated(self, index: int) -> nn.Module:
        spatial = [] if index == self.sharpest else self._spatial(index)
        spectral = [] if index == self.richest else self._spectral(index, None)
        return nn.Sequential(*spatial, *spectral)

    def refined(self, index: int, sensor: nn.Module) -> nn.Module:
        if index == self.richest or not self._own(index, spatial=False):
            return sensor
        if self._own(self.richest, spatial=False):
            raise ValueError(
                f"a response is refined against {_name(self.richest)}, whose sensor must then leave the bands as "
                "they are; apply its gains to the image itself"
            )
        matrix, _ = self.given[index].spectral(len(self.images[self.richest]), torch.device("cpu"))
        assert matrix is not None
        if len(matrix) != len(self.images[index]):
            raise ValueError(f"{_name(index)} has {len(self.images[index])} bands, but its sensor gives {len(matrix)}")
        return nn.Sequential(*self._own(index, spatial=True), *self._spectral(index, matrix))

    def _own(self, index: int, *, spatial: bool) -> list[nn.Module]:
        return copied_layers(self.given[index], spatial=spatial) if index in self.given else []

    def _spatial(self, index: int) -> list[nn.Module]:
        if self.sharpest in self.given and self.given[self.sharpest].ratio != 1:
            raise ValueError(
                f"the sensor of {_name(self.sharpest)} decimates, so no image shows the scene's grid; "
                f"give the sensor of {_name(index)} too"
            )
        sample, fit = self._fit(index, self.sharpest)
        scene = self.scene if self.grids[index] is None else None
        own = self._own(self.sharpest, spatial=True)  # the fit is relative to that image, so its blur comes first
        return [*own, *spatial_layers(sample, fit, self._grid(index), self.images[index], scene)]

    def _spectral(self, index: int, given: Tensor | None) -> list[nn.Module]:
        image, richest = self.images[index], self.richest
        finer = index == self.sharpest or (richest != self.sharpest and self.areas[index] >= self.areas[richest])
        sample, fit = self._fit(richest, index) if finer else self._fit(index, richest)
        sides = [
            (sample.coarse, sample.coarse_bands),
            (sample.degrade(sample.sharp, fit.profiles, fit.padding), sample.sharp_bands),
        ]
        (spectra, inputs), (targets, outputs) = sides if finer else sides[::-1]
        # A band that takes no part in the fit is, as far as anyone can tell, a constant.
        matrix = spectra.new_zeros(len(image), len(self.images[richest]))
        offset = torch.stack([band[band.isfinite()].mean().nan_to_num() for band in image]).cpu().double()
        if len(inputs) and len(outputs):
            start = None if given is None else given[outputs[:, None], inputs]
            fitted = fit_response(spectra.flatten(1), targets.flatten(1), fit.weights.flatten(), start)
            matrix[outputs[:, None], inputs], offset[outputs] = fitted
        return [*self._own(richest, spatial=False), *spectral_layers(matrix, offset, image)]

    def _grid(self, index: int) -> Grid:
        grid, shape = self.grids[index], self.images[index].shape[1:]
        if grid is None or index == self.sharpest:
            return infer_grid(shape, self.scene, _name(index))
        check_grid(grid, shape, self.scene, _name(index))
        return grid

    def _fit(self, coarse: int, sharp: int) -> tuple[Sample, BlurFit]:
        if (coarse, sharp) not in self.fits:
            self.fits[coarse, sharp] = sample, fit = self._new_fit(coarse, sharp)
            _check_fit(sample, fit, f"{_name(coarse)} and {_name(sharp)}")
        return self.fits[coarse, sharp]

    def _new_fit(self, coarse: int, sharp: int) -> tuple[Sample, BlurFit]:
        if coarse in self.given and sharp == self.sharpest and not self._own(sharp, spatial=True):
            degraded = degraded_around_holes(self.given[coarse], self.images[sharp])
            shape = self.images[coarse].shape[1:]
            if degraded.shape[1:] != shape:
                raise ValueError(
                    f"{_name(coarse)} is {tuple(shape)}, but its sensor makes {tuple(degraded.shape[1:])} pixels of "
                    f"the {tuple(self.scene)} scene; check its ratio, or crop the images"
                )
            sample = draw_sample(self.images[coarse], degraded, Grid(1), nearest_lines(shape, shape, Grid(1)))
            return sample, known_blur(sample)
        sources = nearest_lines(self.scene, self.images[sharp].shape[1:], self._grid(sharp))
        sample = draw_sample(self.images[coarse], self.images[sharp], self._grid(coarse), sources)
        return sample, fit_blur(sample)


def _check_fit(sample: Sample, fit: BlurFit, names: str) -> None:
    pixels = int((fit.weights > 0).sum())
    if pixels < FEWEST_PIXELS and len(sample.coarse) and len(sample.sharp):
        raise ValueError(
            f"{names} share {pixels} coarse pixels with data, too few to estimate sensors from; "
            "use a larger area, or give the sensors"
        )
    if fit.agreement < _LEAST_AGREEMENT:
        warnings.warn(
            f"{names} do not look like the same place: one explains {max(fit.agreement, 0):.0%} of the other's detail. "
            "Check that they overlap and are registered to within one coarse pixel.",
            stacklevel=2,
        )
