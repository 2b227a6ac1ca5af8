"""A bounded sample of a scene: windows from all over it, side by side.

The windows are spread evenly, and moved away from nodata.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ...inputs import check_has_data
from ...methods.base import Method
from ...operators.warp import lattice
from ...placement import InputFile
from ..scene import FileScene
from .layout import largest_window, reach, round_up, uncurled
from .mosaic import Cut, Mosaic, fade

# The sample's side, as far as memory allows. A smaller one misses some of a varied scene.
SIDE, COARSE_SIDE = 768, 96  # in sharp pixels, and in coarse ones: "adaptive" learns its prior mean from those
# Along each side. Fewer windows miss materials, and smaller ones are mostly fade.
FEWEST_WINDOWS, MOST_WINDOWS = 2, 6
WINDOW_SIDE = 16  # at least, in coarse pixels
NOISE_SIDE = 192  # coarse pixels; fewer leave the sharp image's noise poorly determined
FADE, LEAST_FADE = 3, 4  # coarse pixels over which windows overlap, and at least so many sharp ones
ENOUGH_DATA = 0.8  # a window with less coverage gives way to a fuller one


class Strip(NamedTuple):
    """A run of the scene's rows, or of its columns, and where it lies in the sample."""

    start: int
    length: int
    position: int


@dataclass(frozen=True)
class SceneSample:
    """Windows where evenly spaced strips of rows and of columns cross. The outer strips keep the scene's own border.

    A scene that is small enough has one strip each way, and is its own sample.
    """

    strips: tuple[list[Strip], list[Strip]]
    cell: int  # the side of a window
    side: int  # of a square with as many pixels as all the windows

    @staticmethod
    def plan(scene: FileScene, method: Method[Any]) -> SceneSample:
        ratio = max(image.ratio for image in scene.images)
        side = min(max(SIDE, COARSE_SIDE * ratio), largest_window(scene, method))
        count = min(max(FEWEST_WINDOWS, side // (WINDOW_SIDE * ratio)), MOST_WINDOWS)
        cell = round_up(max(side // count, WINDOW_SIDE * ratio), scene.unit)
        return SceneSample._spread(scene, count * cell, cell)

    @staticmethod
    def _spread(scene: FileScene, side: int, cell: int) -> SceneSample:
        _, height, width = scene.shape
        # A narrow scene is taken at its full width, and for longer.
        lengths = (max(side, side**2 // other) for other in (width, height))
        rows, columns = (
            _strips(whole, length, cell, scene.unit) for whole, length in zip((height, width), lengths, strict=True)
        )
        return SceneSample((rows, columns), cell, side)

    def for_noise(self, scene: FileScene, coverage: Tensor) -> tuple[SceneSample, Tensor]:
        """A sample with windows twice as wide, which lose less to their gutters, and the coverage of its cells.

        The sharp image's noise is a small difference of two large powers, and the more so the higher the ratio. Its
        fit holds nothing but the inputs, so from a ratio of 3 there is room for four times the pixels.
        """
        ratio = scene.images[scene.coarse].ratio
        doubled = ratio > 2 and self.side < NOISE_SIDE * ratio
        side = max(self.side * (2 if doubled else 1), FEWEST_WINDOWS * 2 * self.cell)
        pooled = F.avg_pool2d(F.pad(coverage, (0, coverage.shape[1] % 2, 0, len(coverage) % 2))[None], 2)[0]
        return SceneSample._spread(scene, side, 2 * self.cell), pooled

    @property
    def is_whole(self) -> bool:
        return all(len(strips) == 1 for strips in self.strips)

    def read(self, scene: FileScene, coverage: Tensor, *, blind: bool) -> list[Tensor]:
        """One mosaic for each image. `coverage` is that of a survey with this sample's cells.

        `blind` leaves nodata where the windows meet, and all other pixels as they are. That needs no sensor.
        """
        if self.is_whole:
            check_has_data((images := scene.read())[: len(scene.images)])
            return images
        widest = max(max(FADE * image.ratio, 2 * reach(image)) for image in scene.images)
        overlap = round_up(min(max(LEAST_FADE, widest), self.cell // 3), scene.unit)
        mosaics = [self._blank(scene, image, blind) for image in scene.files]
        crossings = list(itertools.product(*self.strips))
        for crossing, corner in zip(crossings, self._corners(crossings, coverage), strict=True):
            rows, columns = (
                _cut(self.strips[axis], crossing[axis], corner[axis], overlap, scene.unit, blind) for axis in (0, 1)
            )
            windows = scene.read(rows.lines, columns.lines)
            for mosaic, window in zip(mosaics, windows, strict=True):
                mosaic.add(window, windows[scene.sharpest], rows, columns)
        check_has_data((images := [mosaic.result() for mosaic in mosaics])[: len(scene.images)])
        return images

    def one_window(self, scene: FileScene, coverage: Tensor) -> tuple[slice, slice]:
        """In place of a mosaic, which needs regular grids: as many pixels where data are fullest, near the middle."""
        cells = [min(max(self.side // self.cell, 1), count) for count in coverage.shape]
        shares = F.avg_pool2d(coverage[None], (cells[0], cells[1]), 1)[0]
        off_centre = (lattice(shares.shape) - lattice(shares.shape).mean((1, 2), keepdim=True)).norm(dim=0)
        corner = divmod(
            int(off_centre.where(shares >= ENOUGH_DATA * shares.max(), torch.inf).argmin()), shares.shape[1]
        )
        rows, columns = (
            slice(0, whole)
            if self.is_whole
            else slice(round_up(at * self.cell, scene.unit), min(round_up((at + count) * self.cell, scene.unit), whole))
            for at, count, whole in zip(corner, cells, scene.shape[1:], strict=True)
        )
        return rows, columns

    def _blank(self, scene: FileScene, image: InputFile, blind: bool) -> Mosaic:
        rows, columns = (strips[-1].start - strips[-1].position for strips in self.strips)  # left out of the sample
        bands, height, width = image.source.shape
        shape = bands, height - rows // image.ratio, width - columns // image.ratio
        size = scene.shape[1] - rows, scene.shape[2] - columns
        return Mosaic(shape, size, uncurled(image.geometry), scene.dtype, faded=not blind)

    def _corners(self, crossings: list[tuple[Strip, Strip]], coverage: Tensor) -> list[tuple[int, int]]:
        """Where each window is read: at its crossing or, if data are scarce there, at a full cell far from the rest."""
        corners = [(rows.start, columns.start) for rows, columns in crossings]
        shares = [self._share(crossing, coverage) for crossing in crossings]
        cells = torch.ones_like(coverage).nonzero() * self.cell
        distance = torch.full_like(coverage.flatten(), math.hypot(*coverage.shape) * self.cell)
        for index in sorted(range(len(corners)), key=lambda index: -shares[index]):
            unused = coverage.flatten() * (distance >= self.cell)
            if shares[index] < ENOUGH_DATA * unused.max():
                row, column = cells[(distance * (unused >= ENOUGH_DATA * unused.max())).argmax()].tolist()
                corners[index] = row, column
            distance = distance.minimum((cells - cells.new_tensor(corners[index])).abs().amax(1))
        return corners

    def _share(self, crossing: tuple[Strip, Strip], coverage: Tensor) -> float:
        """The share of a window that has data, from the cells that it overlaps."""
        overlaps = []
        for strip, strips, count in zip(crossing, self.strips, coverage.shape, strict=True):
            edges = torch.arange(count + 1, device="cpu") * self.cell
            inside = edges.clamp(strip.start, strip.start + strip.length).diff()
            # Coverage counts what lies past the border as empty, which is no fault of this window's.
            existing = edges.clamp(max=strips[-1].start + strips[-1].length).diff()
            overlaps.append((inside / existing * self.cell / strip.length).to(coverage))
        return float(overlaps[0] @ coverage @ overlaps[1])


def _strips(whole: int, length: int, cell: int, unit: int) -> list[Strip]:
    """About `length` of `whole` lines. The last strip runs to the end, where a coarse pixel may be partial."""
    if whole < length + unit:
        return [Strip(0, whole, 0)]
    count = length // cell
    starts = [(whole - cell) * step // (count - 1) // unit * unit for step in range(count)]
    return [Strip(start, whole - start if start == starts[-1] else cell, cell * i) for i, start in enumerate(starts)]


def _cut(strips: list[Strip], strip: Strip, start: int, overlap: int, unit: int, blind: bool) -> Cut:
    """One axis of the window that is read near `start`, and takes the place of `strip`."""
    whole, rising, falling = strips[-1].start + strips[-1].length, strip != strips[0], strip != strips[-1]
    length = strip.length + overlap * falling
    start = min(start, (whole - length) // unit * unit)
    # The sample's edge passes for the scene's border, which a window from elsewhere does not have.
    first, last = (overlap * (blind if fades else start != strip.start) for fades in (rising, falling))
    lines = slice(start, min(round_up(start + length, unit), whole))
    return Cut(lines, strip.position, fade(length, overlap * rising, overlap * falling), slice(first, length - last))
