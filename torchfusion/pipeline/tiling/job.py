"""The work on one tile, wherever it runs."""

import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ...calibration.acquisition import Acquisition
from ...core.context import numerics
from ...core.notices import Notices, collecting
from ...core.randomness import derive_seed
from ...core.tags import State, unpack
from ...methods.base import Run
from ...operators.psf import CPU
from ...report.assessment import Assessment
from ...report.record import Record
from ...result import standard_deviation
from ...version import __version__
from ..scene import Request
from .folder import Folder
from .layout import Layout, Window, for_windows
from .survey import has_data


class Job:
    """All that a worker needs beside the files. A tile depends on this and on its index, and on nothing else."""

    def __init__(self, request: Request, folder: Folder, layout: Layout, stored: State, version: str) -> None:
        """The `request` has all its sensors, `stored` is what was fitted, and `version` the planning package's."""
        self.request, self.folder, self.layout, self.version = request, folder, layout, version
        self.scene, self.method, self.seed = for_windows(request.scene), request.method, stored["seed"]
        self.fitted, self.pair = unpack(stored["model"], self.method), unpack(stored["pair"])
        self.valid_bands = stored["valid_bands"]  # for each image, those that the sample had, and so the model has
        self.noise_variance = stored["noise_variance"]  # for each image, where all bands are wanted

    def __call__(self, index: int) -> Notices:
        """Fuse a tile into the folder. The warnings are returned, since a worker's own go unread."""
        if self.version != __version__:
            raise ValueError(f"a worker has torchfusion {__version__} and this run {self.version}; install the same")
        for path in (self.folder.record, *(path for image in self.scene.files for path in image.source.paths)):
            if not path.exists():
                raise ValueError(f"a worker cannot see {path}; all need the inputs and the output at the same paths")
        with one_thread(), numerics(CPU), collecting(held=True) as notices:
            self.folder.put(index, self._layers(index))
        return notices

    def block(self, layer: int, rows: slice, columns: slice) -> np.ndarray:
        """A (bands, height, width) window of the finished tiles' image (layer 0) or standard deviation."""
        shape = rows.stop - rows.start, columns.stop - columns.start, self.scene.shape[0]
        block = np.full(shape, np.nan, f"f{self.scene.dtype.itemsize}")
        self.folder.fill(block, self.layout, layer, rows, columns)
        return block.transpose(2, 0, 1)

    def assessment(self) -> Assessment:
        """Of the finished tile with data that is nearest to the middle. Memory that held the tile will hold it."""

        def off_centre(index: int) -> float:
            return math.dist([run.start + run.stop for run in self.layout.core(index)], self.layout.size)

        tile = min(range(len(self.layout)), key=lambda index: (self.folder.is_empty(index), off_centre(index)))
        window = replace(self.layout, wraps=False).window(tile)
        sensors = [sensor for sensor in self.scene.sensors_in(*window) if sensor is not None]
        record = Record(type(self.method).__name__, self._read(window)[: len(sensors)], sensors, self.pair)
        layers = (torch.from_numpy(self.block(layer, *window)) for layer in range(1 + self.request.with_std))
        return Assessment(replace(record, window=window), *layers)

    def _read(self, window: Window) -> list[Tensor]:
        images = self.scene.read(*window)
        for image, valid_bands in zip(images, self.valid_bands, strict=False):  # not the guess
            image[~valid_bands] = torch.nan
        return images

    def _layers(self, index: int) -> list[Tensor]:
        images = self._read(window := self.layout.window(index))
        if not any(has_data(image).any() for image in images[: len(self.valid_bands)]):
            return []
        rows, columns = (
            slice(core.start - part.start, core.stop - part.start)
            for core, part in zip(self.layout.core(index), window, strict=True)
        )
        sensors, variances = self.scene.sensors_in(*window), self.request.noise_variance
        _, observations = Acquisition(sensors, variances, reconcile=bool(self.pair), pair=self.pair).prepare(images)
        observed = observations.coarse.footprint() if self.method.needs_coarse else observations.observed().any(0)
        observed = observations.on_result_grid(observed)[rows, columns]
        if not observed.any():
            return []
        run = Run(derive_seed(self.seed, index))
        estimate = self.method.solve(observations, self.fitted, run)
        estimate = estimate.of_result(observations).on_result_grid(observations)
        layers = [estimate.image, standard_deviation(estimate, run.seed) if self.request.with_std else None]
        # A band that only this window lacks is nodata like any other.
        valid_bands = self.valid_bands[observations.coarse_index]
        missing = ~(observed & valid_bands[:, None, None]) if len(valid_bands) == self.scene.shape[0] else ~observed
        return [
            layer[:, rows, columns].to(self.scene.dtype).masked_fill_(missing, torch.nan)
            for layer in layers
            if layer is not None
        ]


@contextmanager
def one_thread() -> Iterator[None]:
    """The number of threads would change the last bits of a sum. This also keeps workers to a core each."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    # That holds for this thread, but also for any that starts later, until another thread sets it back.
    (other := threading.Thread(target=torch.set_num_threads, args=[before])).start()
    other.join()
    try:
        yield
    finally:
        torch.set_num_threads(before)
