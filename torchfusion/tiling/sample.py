"""A bounded sample of a scene: windows from all over it, side by side, with holes between them."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..scene import Scene
from .layout import largest_window, reach, round_up

# The sample's side. With less, "adaptive" has too few coarse pixels to learn its prior mean from.
LEAST_SIDE, COARSE_SIDE = 384, 96  # in sharp pixels, and in coarse ones as far as memory allows
WINDOW_SIDE = 24  # coarse pixels; in smaller windows, most pixels would lie by a gutter
FEWEST_WINDOWS = 2  # along each side
LEAST_GUTTER = 4  # sharp pixels; calibration would fill a narrower one in
ENOUGH_DATA = 0.8  # a window with less coverage gives way to a fuller one


class Strip(NamedTuple):
    """A run of the scene's rows, or of its columns, and where it lies in the sample."""

    start: int
    length: int
    position: int


@dataclass(frozen=True)
class Sample:
    """Windows where evenly spaced strips of rows and of columns cross. The outer strips keep the scene's own border.

    A scene that is small enough has one strip each way, and is its own sample.
    """

    strips: tuple[list[Strip], list[Strip]]
    cell: int  # the side of a window

    @staticmethod
    def plan(scene: Scene, method: object, tile: int | None) -> Sample:
        ratio, (_, height, width) = max(image.ratio for image in scene.images), scene.shape
        limit = largest_window(scene, method)
        side = min(max(LEAST_SIDE, COARSE_SIDE * ratio, tile or limit), limit, max(2 * LEAST_SIDE, COARSE_SIDE * ratio))
        count = max(FEWEST_WINDOWS, side // (WINDOW_SIDE * ratio))
        cell = round_up(max(side // count, WINDOW_SIDE // 4 * ratio), scene.unit)
        area = (count * cell) ** 2
        # A narrow scene is taken at its full width, and for longer.
        lengths = (max(count * cell, area // other) for other in (width, height))
        rows, columns = (
            _strips(whole, length, cell, scene.unit) for whole, length in zip((height, width), lengths, strict=True)
        )
        return Sample((rows, columns), cell)

    def read(self, scene: Scene, coverage: Tensor) -> list[Tensor]:
        """One mosaic for each image. `coverage` is that of a survey with this sample's cells."""
        if all(len(strips) == 1 for strips in self.strips):
            return scene.read()
        mosaics = [self._blank(scene, image.source.shape, image.ratio) for image in scene.images]
        # So wide that no sharp pixel is seen from two windows.
        gutter = round_up(max(LEAST_GUTTER, *(2 * reach(image) - image.ratio for image in scene.images)), scene.unit)
        crossings = list(itertools.product(*self.strips))
        for crossing, corner in zip(crossings, self._corners(crossings, coverage), strict=True):
            rows, columns = (
                slice(start, min(start + strip.length, whole))
                for start, strip, whole in zip(corner, crossing, scene.shape[1:], strict=True)
            )
            kept = [self._kept(axis, crossing[axis], corner[axis], min(gutter, self.cell // 2)) for axis in (0, 1)]
            for image, mosaic, part in zip(scene.images, mosaics, scene.read(rows, columns), strict=True):
                _paste(mosaic, part, crossing, kept, image.ratio)
        return mosaics

    def _blank(self, scene: Scene, shape: tuple[int, int, int], ratio: int) -> Tensor:
        skipped = [(strips[-1].start - strips[-1].position) // ratio for strips in self.strips]
        size = shape[0], shape[1] - skipped[0], shape[2] - skipped[1]
        return torch.full(size, torch.nan, dtype=scene.dtype, device="cpu")

    def _kept(self, axis: int, strip: Strip, start: int, gutter: int) -> tuple[int, int]:
        """The part of a window that is no gutter. It reaches the sample's edge only if that is the scene's border."""
        moved, first, last = start != strip.start, strip == self.strips[axis][0], strip == self.strips[axis][-1]
        return gutter * (first and moved), strip.length - gutter * (moved or not last)

    def _corners(self, crossings: list[tuple[Strip, ...]], coverage: Tensor) -> list[tuple[int, int]]:
        """Where each window is read: at its crossing or, if data are scarce there, at a full cell far from the rest."""
        corners = [(rows.start, columns.start) for rows, columns in crossings]
        shares = [self._share(crossing, coverage) for crossing in crossings]
        cells = torch.ones_like(coverage).nonzero() * self.cell
        distance = torch.full_like(coverage.flatten(), math.hypot(*coverage.shape) * self.cell)
        for index in sorted(range(len(corners)), key=lambda index: -shares[index]):
            unused = coverage.flatten() * (distance >= self.cell)
            if shares[index] < ENOUGH_DATA * unused.max():
                row, column = cells[(distance * (unused >= ENOUGH_DATA * unused.max())).argmax()].tolist()
                # A strip that spans the scene stays.
                corners[index] = row * (len(self.strips[0]) > 1), column * (len(self.strips[1]) > 1)
            distance = distance.minimum((cells - cells.new_tensor(corners[index])).abs().amax(1))
        return corners

    def _share(self, crossing: tuple[Strip, ...], coverage: Tensor) -> float:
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


def _paste(mosaic: Tensor, part: Tensor, crossing: tuple[Strip, ...], kept: list[tuple[int, int]], ratio: int) -> None:
    target = mosaic[:, crossing[0].position // ratio :, crossing[1].position // ratio :]
    rows, columns = (
        slice(first // ratio, min(math.ceil(last / ratio), have, room))
        for (first, last), have, room in zip(kept, part.shape[1:], target.shape[1:], strict=True)
    )
    target[:, rows, columns] = part[:, rows, columns]
