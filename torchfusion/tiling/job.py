"""The work on one tile, wherever it runs."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..calibration.misfit import Misfit, without_misfits
from ..context import numerics
from ..methods.aihs import AdaptiveIHS
from ..methods.base import Method, Run
from ..methods.bicubic import Bicubic
from ..methods.hardie import Hardie
from ..methods.zhang import Zhang
from ..model.observations import observe
from ..randomness import derive_seed
from ..result import standard_deviation
from ..scene import Scene
from ..version import __version__
from .folder import Folder
from .layout import Layout
from .survey import has_data

_CATCHING = threading.Lock()
_BASELINES = (AdaptiveIHS, Bicubic, Hardie, Zhang)  # they sharpen the image with most bands, and cannot do without it

Notes = list[tuple[type[Warning], str]]


@dataclass(frozen=True)
class Job:
    """All that a worker needs beside the files. A tile depends on this and on its index, and on nothing else."""

    scene: Scene
    layout: Layout
    method: Method[Any]
    fitted: Any
    misfits: list[Misfit]
    live: list[Tensor]  # for each image, the bands that had data in the sample, and so have a place in the model
    noise_variance: list[Tensor | None]
    seed: int
    with_std: bool
    folder: Folder
    version: str  # of the package that planned the run

    def __call__(self, index: int) -> Notes:
        """Fuse a tile into the folder. The warnings are returned, since a worker's own go unread."""
        if self.version != __version__:
            raise ValueError(f"a worker has torchfusion {__version__} and this run {self.version}; install the same")
        for path in (self.folder.record, *(path for image in self.scene.images for path in image.source.paths)):
            if not path.exists():
                raise ValueError(f"a worker cannot see {path}; all need the inputs and the output at the same paths")
        with one_thread(), numerics(torch.device("cpu")), _caught_warnings() as caught:
            self.folder.put(index, self._layers(index))
        return [(warning.category, str(warning.message)) for warning in caught]

    def _layers(self, index: int) -> list[Tensor]:
        window = self.layout.window(index)
        images = self.scene.read(*window)
        for image, live in zip(images, self.live, strict=True):
            image[~live] = torch.nan
        if not any(has_data(image).any() for image in images):
            return []
        rows, columns = (
            slice(core.start - part.start, core.stop - part.start)
            for core, part in zip(self.layout.core(index), window, strict=True)
        )
        observations = observe(images, self.scene.known_sensors, self.noise_variance)
        needs_anchor = isinstance(self.method, _BASELINES)
        seen = (observations.anchor.footprint() if needs_anchor else observations.observed().any(0))[rows, columns]
        if not seen.any():
            return []
        if all(torch.equal(item.live, live) for item, live in zip(observations, self.live, strict=True)):
            observations = without_misfits(observations, self.misfits)  # a band must be there to disagree
        run = Run(derive_seed(self.seed, index))
        estimate = self.method.solve(observations, self.fitted, run)
        layers = [estimate.image, standard_deviation(estimate, run.seed) if self.with_std else None]
        # A band that only this window lacks is a hole like any other.
        live = self.live[observations.anchor_index]
        missing = ~(seen & live[:, None, None]) if len(live) == self.scene.shape[0] else ~seen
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
    try:
        yield
    finally:
        torch.set_num_threads(before)


@contextmanager
def _caught_warnings() -> Iterator[list[warnings.WarningMessage]]:
    """Catching is process-wide, so in a worker with several threads, one at a time catches for all."""
    if not _CATCHING.acquire(blocking=False):
        yield []
        return
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            yield caught
    finally:
        _CATCHING.release()
