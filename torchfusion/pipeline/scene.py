"""The files of one scene, on one grid, with their sensors."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ..calibration.acquisition import Acquisition, sensors_of_part
from ..calibration.placing import sharp_warp, unwarped
from ..calibration.registration import Windows, register
from ..core.grid import Grid
from ..core.notices import Notices, collecting
from ..core.tensors import common_dtype
from ..inputs import Variances, as_given, check_sensors
from ..io import Source, open_image
from ..io.band_files import stack
from ..io.reading import ImagePath
from ..methods.base import Method
from ..observations.roles import further_parts
from ..observations.shapes import scene_shape
from ..operators.chain import Chain
from ..operators.warp import Warp
from ..pair.regridding import blur_and_warp
from ..placement import InputFile, beside, file_roles, place_all


@dataclass(frozen=True)
class Written:
    """What `fuse_files` did. A scene that was fused whole has no tiles."""

    shape: tuple[int, int, int]
    sensors: list[nn.Module]  # given or estimated, in the order of the inputs
    tiles: int = 0
    empty_tiles: int = 0
    resumed_tiles: int = 0
    diagnostics: Mapping[str, Any] = field(default_factory=dict, compare=False)  # the four figures of a result's


@dataclass(frozen=True)
class FileScene:
    """It holds no pixels. `shape` is that of the fused image, which lies on the grid of `images[sharpest]`."""

    images: tuple[InputFile, ...]
    shape: tuple[int, int, int]
    sharpest: int
    coarse: int
    guess: InputFile | None = None

    @staticmethod
    def open(
        inputs: Sequence[ImagePath | Source],
        sensors: Sequence[nn.Module | None] | None,
        prepare: Callable[[Source], Source] = lambda source: source,
    ) -> FileScene:
        if not isinstance(inputs, Sequence) or isinstance(inputs, str | os.PathLike) or len(inputs) < 2:
            raise ValueError('inputs must be a list of two or more images, as in fuse_files(["hs.hdr", "ms.tif"], ...)')
        sources = [prepare(image if isinstance(image, Source) else open_image(image)) for image in inputs]
        given = check_sensors(sensors, len(sources))
        coarse, sharpest = file_roles(sources, given)
        sharp = sources[sharpest]
        if (sensor := given[sharpest]) is not None and Chain.of(sensor).ratio > 1:
            raise ValueError(
                f"the output has the grid of {sharp.name}, whose sensor therefore cannot subsample; "
                "put the sensors in the order of the images"
            )
        images = place_all(sources, given, sharpest)
        scene = FileScene(images, sharp.shape, sharpest, coarse)
        with scene.naming_files():
            chains = [Chain.of(image.geometry) for image in images]
            bands, height, width = scene_shape([image.source.shape for image in images], chains)
        # A sensor that is yet to be estimated says nothing of the scene's bands.
        return replace(scene, shape=(sources[coarse].shape[0] if None in given else bands, height, width))

    def with_guess(self, source: Source) -> FileScene:
        sharp = self.images[self.sharpest].source
        source = beside(sharp, source)
        if source.shape != self.shape:
            raise ValueError(f"the guess {source.name} has shape {source.shape}, but the fused image has {self.shape}")
        return replace(self, guess=InputFile(source, nn.Identity(), Grid(1)))

    @property
    def files(self) -> tuple[InputFile, ...]:
        """The images, and then the guess if there is one."""
        return self.images if self.guess is None else (*self.images, self.guess)

    @property
    def sensors(self) -> list[nn.Module | None]:
        return [image.sensor for image in self.images]

    @property
    def dtype(self) -> torch.dtype:
        return common_dtype(image.source.dtype for image in self.images)

    @property
    def unit(self) -> int:
        """Windows start at multiples of this, so that every sensor samples them as it does the scene."""
        return math.lcm(*(image.ratio for image in self.images))

    @property
    def further_parts(self) -> list[list[int]]:
        return further_parts([image.ratio for image in self.images], self.coarse)

    def template(self, all_bands: bool = False) -> Source:
        """What an output is `like`: the sharpest image's grid, with what the images say of its bands."""
        sharp, paths = self.images[self.sharpest].source, tuple(p for image in self.files for p in image.source.paths)

        def on_sharp_grid(index: int) -> Source:
            source = self.images[index].source
            if index == self.coarse and source.shape[0] != self.shape[0]:  # every sensor mixes the scene's bands
                source = Source(self.shape, source.stored_dtype, source.decode, paths=source.paths)
            shape = (source.shape[0], *self.shape[1:])
            return replace(source, shape=shape, georeference=sharp.georeference, rpcs=sharp.rpcs, former=None)

        like = stack(list(map(on_sharp_grid, range(len(self.images))))) if all_bands else on_sharp_grid(self.coarse)
        return replace(like, paths=paths)

    def with_sensors(self, sensors: Sequence[nn.Module | None]) -> FileScene:
        pairs = zip(self.images, sensors, strict=True)
        return replace(self, images=tuple(image.with_sensor(sensor) for image, sensor in pairs))

    def registered(self) -> FileScene:
        """With a `Warp` for each image that is not where the files put it, unless a sensor says where it lies."""
        images, coarse, sharp = list(self.images), self.images[self.coarse], self.images[self.sharpest]
        if coarse.movable is None and coarse.warp is None and sharp.sensor is None and sharp.warp is None:
            warp = sharp_warp(_windows(coarse.source), coarse.sensor, _windows(sharp.source))
            images[self.sharpest] = sharp = sharp._replace(warp=warp)
        guide = Windows(sharp.source.name, self.shape[1:], partial(self.read_one, sharp))
        for index, image in enumerate(images):
            if image.movable is not None and (image.sensor is None or image.movable.blur is not None):
                source, stated, _, slack = image.movable
                found = register(_windows(source), guide, stated, slack)
                images[index] = image if found is None else image.warped(found)
        return replace(self, images=tuple(images))

    @property
    def is_warped(self) -> bool:
        return any(image.warp is not None for image in self.images)

    def whole(self) -> tuple[list[Tensor], list[Grid | Warp | None]]:
        """The `files` as they lie, and where the images do."""
        images = [self._pixels(image.source) for image in self.files]
        return images, [image.warp or image.stated_grid for image in self.images]

    def grids_in(self, rows: slice, columns: slice) -> list[Grid | Warp | None]:
        """Where the pixels lie that `read` gives for a window."""
        return [
            image.warp.window(*_lines(image.warp, rows, columns), (rows.start, columns.start))
            if image.warp and index != self.sharpest
            else image.stated_grid
            for index, image in enumerate(self.images)
        ]

    def sensors_in(self, rows: slice, columns: slice) -> list[nn.Module | None]:
        """The sensors of what `read` gives for a window."""
        sensors = self.sensors
        for index, (image, grid) in enumerate(zip(self.images, self.grids_in(rows, columns), strict=True)):
            if image.warp and image.sensor is not None:
                chain = Chain.of(image.sensor)
                sampling = [grid] if isinstance(grid, Warp) else []
                sensors[index] = nn.Sequential(
                    *blur_and_warp(chain, self.shape[1:])[0], *sampling, *chain.spectral_layers
                )
        return sensors

    def read(self, rows: slice | None = None, columns: slice | None = None) -> list[Tensor]:
        """Each image's part of a window of the sharp grid, with NaN in bad bands. Past the border it wraps around.

        An image with a `Warp` gives the pixels that lie there or, if it is the sharpest, is brought to the window.
        """
        row_runs, column_runs = (
            list(_runs(window or slice(0, length), length))
            for window, length in zip((rows, columns), self.shape[1:], strict=True)
        )
        return [
            _joined([_joined([self.read_one(image, down, along) for along in column_runs], 2) for down in row_runs], 1)
            for image in self.files
        ]

    @contextmanager
    def naming_files(self) -> Iterator[Notices]:
        """Refusals and warnings from below speak of `images[0]`; here it has a name."""
        try:
            with collecting(self._named) as notices:
                yield notices
        except ValueError as error:
            if (message := self._named(str(error))) == str(error):
                raise
            raise ValueError(message) from error

    def _named(self, message: str) -> str:
        message = re.sub(r"\bsensors\[\d+\]", "its sensor", message)
        return re.sub(r"\bimages\[(\d+)\]", lambda match: self.images[int(match[1])].source.name, message)

    def read_one(self, image: InputFile, rows: slice, columns: slice) -> Tensor:
        """One image's part of a window that lies inside the sharp grid."""
        if image.warp is None:
            runs = zip((rows, columns), self.shape[1:], strict=True)
            own = (
                slice(run.start // image.ratio, None if run.stop == end else run.stop // image.ratio)
                for run, end in runs
            )
            return self._pixels(image.source, *own)
        down, across = _lines(image.warp, rows, columns)
        pixels = self._pixels(image.source.window(down.start, across.start, len(down), len(across)))
        if image.source is not self.images[self.sharpest].source:
            return pixels
        size = rows.stop - rows.start, columns.stop - columns.start
        return unwarped(pixels, image.warp.window(down, across, (rows.start, columns.start)), size)

    def _pixels(self, source: Source, *window: slice) -> Tensor:
        # Copied into torch's own memory: how NumPy happens to align an array can change the last bit of a product.
        pixels = source.read(*window).to(self.dtype, copy=True)
        pixels[list(source.bad_bands)] = torch.nan
        return pixels


@dataclass(frozen=True)
class Request:
    """All that decides the result of `fuse_files`."""

    scene: FileScene
    method: Method[Any]
    seed: int | None
    noise_variance: Variances
    refine: bool
    tile: int | None
    with_std: bool
    all_bands: bool

    def acquisition(self, grids: Sequence[Grid | Warp | None]) -> Acquisition:
        """Once the scene is registered. Files hold real images, so they are reconciled even with given sensors."""
        return replace(as_given(self.scene.sensors, self.noise_variance, self.refine, True, grids), registered=True)

    def of_part(self, part: Sequence[int]) -> Request:
        """For one of the scene's `further_parts`, once it has all its sensors."""
        images, variances = tuple(self.scene.images[i] for i in part), [self.noise_variance[i] for i in part]
        shape, sensors = (images[0].source.shape[0], *self.scene.shape[1:]), sensors_of_part(self.scene.sensors, part)
        scene = FileScene(images, shape, part.index(self.scene.sharpest), 0).with_sensors(sensors)
        return replace(self, scene=scene, noise_variance=variances, refine=False, all_bands=False)


def _windows(source: Source) -> Windows:
    good = [band for band in range(source.shape[0]) if band not in source.bad_bands]
    return Windows(source.name, source.shape[1:], lambda rows, columns: source.read(rows, columns)[good])


def _lines(warp: Warp, rows: slice, columns: slice) -> tuple[range, range]:
    """The rows and columns of a warped image that a window of the scene lies on, and two more for interpolation."""
    span = warp.span([range(run.start, run.stop) for run in (rows, columns)])
    down, across = (range(math.floor(round(low, 6)) - 2, math.ceil(round(high, 6)) + 3) for low, high in span)
    return down, across


def _runs(window: slice, length: int) -> Iterator[slice]:
    for lap in range(window.start // length * length, window.stop, length):
        yield slice(max(window.start - lap, 0), min(window.stop - lap, length))


def _joined(parts: list[Tensor], axis: int) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts, axis)
