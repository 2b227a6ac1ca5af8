"""Where one image's pixels lie on the sharp one's grid: by its sensor, by georeferencing, or by the shapes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import nn

from .calibration import Grid
from .calibration.layers import with_warp
from .calibration.placing import UNKNOWN_CONVENTION, stated_place, with_free_phase
from .calibration.registration import REACH
from .core.grid import infer_grid
from .core.notices import warn
from .io import Alignment, Source, align
from .io.alignment import are_placed, is_aligned, overlapping, pixel_positions, pixel_spacing
from .observations.roles import Roles, roles
from .operators import Blur, Subsample
from .operators.chain import Chain, regular_ratio
from .operators.warp import Warp, shifter
from .pair.regridding import blur_and_warp

LEAST_SHIFT = 0.01  # sharp pixels; less is rounding in the georeferencing
NODE_STEP = 32  # coarse pixels; over so few, one projection is linear in another


class Movable(NamedTuple):
    """For registration: the image with a margin, where the files put it, and its sensor if that only blurs."""

    source: Source
    warp: Warp
    blur: nn.Module | None
    slack: float = 0


class InputFile(NamedTuple):
    """An image cropped or padded to the sharp grid.

    `grid` is `stated` if it comes from more than the shapes, and then guides the estimate of a `sensor` that is None.
    """

    source: Source
    sensor: nn.Module | None
    grid: Grid
    stated: bool = False
    warp: Warp | None = None  # where the pixels lie, if on no regular grid; `source` is then not padded
    movable: Movable | None = None

    @property
    def ratio(self) -> int:
        return self.grid.ratio

    @property
    def stated_grid(self) -> Grid | None:
        return self.grid if self.stated and self.warp is None else None

    @property
    def geometry(self) -> nn.Module:
        """The sensor or, until that is estimated, one that gives an image of the same size."""
        return self.warp or Subsample(self.ratio, self.grid.offset) if self.sensor is None else self.sensor

    def warped(self, warp: Warp) -> InputFile:
        """The `movable` image, with its pixels at `warp`."""
        assert self.movable is not None
        source, _, blur, _ = self.movable
        warp, grid = with_free_phase(warp) if blur is None else warp, Grid(regular_ratio(warp.spacing))
        return InputFile(source, None if blur is None else with_warp(blur, warp), grid, False, warp, self.movable)

    def with_sensor(self, sensor: nn.Module | None) -> InputFile:
        """A `Warp` in it is for the image as it is here, or else for the `movable` one."""
        if sensor is None or not isinstance(warp := Chain.of(sensor).irregular, Warp):
            return self._replace(sensor=sensor)
        for source in (self.source, *([] if self.movable is None else [self.movable.source])):
            if source.shape[1:] == warp.size:
                return self._replace(source=source, sensor=sensor, grid=Grid(regular_ratio(warp.spacing)), warp=warp)
        raise ValueError(f"the Warp in the sensor of {self.source.name} is for other files; estimate it from these")


def file_roles(sources: Sequence[Source], sensors: Sequence[nn.Module | None] = ()) -> Roles:
    """Pixel sizes come from the georeferencing if all have it, and otherwise from the shapes."""
    if are_placed(*sources):
        # Rounded, so that the last digits of a stored pixel size decide nothing.
        sizes = [round(2 * math.log(pixel_spacing(sources[0], source) or 1), 2) for source in sources]
    else:
        sizes = [1 / math.prod(source.shape[1:]) for source in sources]
    mixes = [None if each is None else Chain.of(each).mixes for each in sensors]
    return roles([source.shape[0] for source in sources], sizes, mixes)


def place_all(sources: Sequence[Source], sensors: Sequence[nn.Module | None], sharp: int) -> tuple[InputFile, ...]:
    return tuple(
        InputFile(it, None, Grid(1)).with_sensor(sensor) if index == sharp else place(sources[sharp], it, sensor)
        for index, (it, sensor) in enumerate(zip(sources, sensors, strict=True))
    )


def place(sharp: Source, source: Source, sensor: nn.Module | None) -> InputFile:
    chain = Chain.known(sensor)
    if chain is not None and chain.irregular is not None:
        if isinstance(chain.irregular, Warp) and source.shape[1:] != chain.irregular.size:
            return place(sharp, source, None).with_sensor(sensor)
        _, warp = blur_and_warp(chain, (sharp.shape[1], sharp.shape[2]))
        return InputFile(source, sensor, Grid(chain.ratio), warp=warp)
    if sensor is not None and (chain is None or not all(isinstance(step, Blur) for step in chain.spatial)):
        return _on_a_grid(sharp, source, sensor)
    movable = _movable(sharp, source, sensor)
    if movable is not None and not movable.warp.is_regular:
        _check_blurs(sharp, source, chain, regular_ratio(movable.warp.spacing))
        return InputFile(source, None, Grid(1), movable=movable).warped(movable.warp)
    return _on_a_grid(sharp, source, sensor)._replace(movable=movable)


def _movable(sharp: Source, source: Source, blur: nn.Module | None) -> Movable | None:
    if min(source.shape[1:]) < 2:
        return None
    if are_placed(sharp, source):
        near = overlapping(sharp, source, REACH)
        if is_aligned(sharp, source):
            grid = align(sharp, near)
            return Movable(near, Warp.spaced(grid.centre, [grid.ratio] * 2, near.shape[1:]), blur)
        rows, columns = (np.linspace(0, length - 1, length // NODE_STEP + 3) for length in near.shape[1:])
        coordinates = torch.from_numpy(np.array(pixel_positions(sharp, near, rows[:, None], columns)))
        return Movable(near, Warp(coordinates, near.shape[1:]), blur)
    where = stated_place(source.shape[1:], (sharp.shape[1], sharp.shape[2]), source.name)
    warp = where if isinstance(where, Warp) else Warp.of_grid(where, source.shape[1:])
    return Movable(source, warp, blur, UNKNOWN_CONVENTION)


def _on_a_grid(sharp: Source, source: Source, sensor: nn.Module | None) -> InputFile:
    alignment = align(sharp, source) if are_placed(sharp, source) else None
    if sensor is not None and (chain := Chain.known(sensor)) is not None:
        if all(isinstance(step, Blur) for step in chain.spatial):
            return _completed(sharp, source, sensor, alignment)
        sensed = source if alignment is None else _as_sensed(sharp, source, chain, alignment)
        return InputFile(sensed, sensor, Grid(chain.ratio))
    if alignment is not None:
        return InputFile(alignment.coarse, sensor, alignment.grid, stated=True)
    if sensor is not None:
        return InputFile(source, sensor, Grid(pixel_ratio(sharp, source)))
    grid = infer_grid(source.shape[1:], sharp.shape[1:], source.name)
    # Only with a partial last pixel might a sample of the scene imply another grid than the whole does.
    exact = sharp.shape[1:] == (grid.ratio * source.shape[1], grid.ratio * source.shape[2])
    return InputFile(source, None, grid, stated=not exact)


def pixel_size(sharp: Source, source: Source) -> float:
    """The side of a pixel of `source`, in sharp pixels."""
    if are_placed(sharp, source):
        return align(sharp, source).ratio if is_aligned(sharp, source) else pixel_spacing(sharp, source)
    size = math.sqrt(math.prod(sharp.shape[1:]) / math.prod(source.shape[1:]))
    return round(size) if Grid(max(round(size), 1)).size(sharp.shape[1:]) == source.shape[1:] else size


def pixel_ratio(sharp: Source, source: Source) -> int:
    return max(1, round(pixel_size(sharp, source)))


def _check_blurs(sharp: Source, source: Source, chain: Chain | None, ratio: int) -> None:
    if ratio > 1 and chain is not None and not chain.spatial:
        raise ValueError(
            f"a pixel of {source.name} spans {ratio} of {sharp.name}, but its sensor has no blur; "
            "add one, leave that sensor to be estimated, or put the sensors in the order of the images"
        )


def _completed(sharp: Source, source: Source, sensor: nn.Module, alignment: Alignment | None) -> InputFile:
    """A sensor that only blurs, followed by the sampling that the files imply."""
    chain, ratio = Chain.of(sensor), pixel_ratio(sharp, source)
    blurs = [step for step in chain.spatial if isinstance(step, Blur)]
    _check_blurs(sharp, source, chain, ratio)
    layers = [sensor]
    if alignment is not None:
        shift = [wanted - own for wanted, own in zip(alignment.shift, nominal_centre(chain), strict=True)]
        if max(map(abs, shift)) > LEAST_SHIFT:
            layers.append(Blur(torch.outer(*map(shifter, shift)), blurs[0].padding if blurs else "reflect"))
    if ratio > 1:
        layers.append(Subsample(ratio, 0 if alignment is None else alignment.offset))
    whole = nn.Sequential(*layers) if len(layers) > 1 else sensor
    return InputFile(source if alignment is None else alignment.coarse, whole, Grid(ratio))


def _as_sensed(sharp: Source, source: Source, chain: Chain, alignment: Alignment) -> Source:
    """The pixels of `source` that a sensor with a sampling of its own makes of the sharp grid."""
    if chain.ratio != alignment.ratio:
        raise ValueError(
            f"the georeferencing gives {source.name} a ratio of {alignment.ratio}, and its sensor {chain.ratio}; "
            "correct the ratio, or put the sensors in the order of the images"
        )
    gaps = [own - stated for own, stated in zip(nominal_centre(chain), alignment.centre, strict=True)]
    top, left = (math.floor(gap / chain.ratio + 0.5) for gap in gaps)
    if (miss := max(abs(gaps[0] - chain.ratio * top), abs(gaps[1] - chain.ratio * left))) > 0.5 + LEAST_SHIFT:
        warn(
            f"the sensor of {source.name} puts its pixels {miss:.3g} sharp pixels from where its georeferencing does. "
            "The sensor is followed; to follow the file, give a blur with no offset or subsampling."
        )
    return source.window(top, left, *chain.out_size((sharp.shape[1], sharp.shape[2])))


def nominal_centre(chain: Chain) -> list[float]:
    """The middle of the first pixel's kernel. A lopsided kernel's own shift is meant, and does not count."""
    psf = chain.psf
    return [start + (taps - 1) / 2 for start, taps in zip(psf.start, psf.taps.shape, strict=True)]


def beside(sharp: Source, source: Source) -> Source:
    """An image at the sharp one's resolution, cropped to its ground if both are georeferenced."""
    placed = are_placed(sharp, source) and pixel_size(sharp, source) == 1
    return align(sharp, source).coarse if placed else source
