"""Fusion from file to file: whole if the scene fits in memory, and in tiles if not."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import nn

from .fusion import fuse
from .io import Source, check_outputs, write_image
from .io.reading import FilePath, ImagePath, absolute
from .io.writing import check_format
from .memory import available_memory, fusion_memory
from .methods import resolve_method
from .methods.adaptive import Adaptive
from .methods.base import Method
from .methods.closed_form import ClosedForm
from .methods.hmc import HMC
from .monitoring import open_writer
from .randomness import choose_seed
from .result import FusionInterrupted, FusionResult
from .scene import Scene, Written
from .tensors import whole_number
from .tiling.folder import Folder
from .tiling.planning import Request
from .tiling.runner import fuse_in_tiles


def fuse_files(
    inputs: Sequence[ImagePath | Source],
    output: FilePath,
    sensors: Sequence[nn.Module | None] | None = None,
    *,
    method: str | Method[Any] = "hmc",
    std: FilePath | None = None,
    seed: int | None = None,
    noise_variance: Sequence[Any] | None = None,
    refine: bool = False,
    tile: int | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    log_dir: FilePath | None = None,
    progress: bool | None = None,
    checkpoint: FilePath | None = None,
) -> Written:
    """Fuse image files into `output`, which gets the sharpest one's grid and the richest one's bands.

    inputs: for each image a file, a folder or list of band files, or what `io.open_image` returns.
    sensors: as for `fuse`. A `Blur` with no subsampling gets its ratio and its offset from the files.
    std: a file for the posterior standard deviation.
    tile: the side of a tile, in sharp pixels. By default, tiles are for workers and for scenes that might not fit.
    workers: how many local processes fuse tiles. By default, one for each of PyTorch's threads, memory allowing.
    scheduler: a `dask.distributed` client or a scheduler's address, whose workers then fuse the tiles.

    The other arguments are those of `fuse`. A tiled run that was stopped goes on when the call is repeated.
    """
    settings = _for_output(resolve_method(method), std is not None)
    tile, workers = (None if n is None else whole_number(n, name) for n, name in ((tile, "tile"), (workers, "workers")))
    seed = None if seed is None else choose_seed(seed)
    scene, outputs = Scene.open(inputs, sensors), [absolute(path) for path in (output, std) if path is not None]
    check_outputs(inputs, [*outputs, checkpoint])
    asked = tile is not None or scheduler is not None or (workers or 1) > 1
    tiled = asked or Folder.beside(outputs[0]).record.exists() or _might_not_fit(scene, settings)
    for path in outputs:
        check_format(path, tiled=tiled)
    if tiled and checkpoint is not None:
        raise ValueError("this scene is fused in tiles, and a tiled run resumes by itself; leave out the checkpoint")
    with scene.naming_files(), open_writer(log_dir, None) as writer, torch.no_grad():
        if tiled:
            request = Request(scene, settings, seed, noise_variance, refine, tile, std is not None)
            return fuse_in_tiles(request, outputs, workers, scheduler, writer, progress)
        images = scene.read()
        scene = scene.calibrated(images, refine)
        options: dict[str, Any] = {
            "noise_variance": noise_variance,
            "reconcile": True,  # files hold real images, even if their sensors are given
            "writer": writer,
            "progress": progress,
            "checkpoint": checkpoint,
        }
        try:
            result = fuse(images, scene.sensors, method=settings, seed=seed, **options)
        except FusionInterrupted as interruption:
            _write(interruption.result, scene, outputs)
            raise
        _write(result, scene, outputs)
        return Written(scene.shape, scene.known_sensors)


def _for_output(method: Method[Any], with_std: bool) -> Method[Any]:
    """The method, spared the cost of a standard deviation that nobody asked for."""
    if isinstance(method, Adaptive):
        return replace(method, uncertainty=with_std)
    if with_std and not (method.draws > 1 if isinstance(method, HMC) else isinstance(method, ClosedForm)):
        raise ValueError(
            f"{method} gives no standard deviation; leave that out, or use adaptive, closed_form or two draws of hmc"
        )
    return method


def _might_not_fit(scene: Scene, method: Method[Any]) -> bool:
    return fusion_memory(method, scene.shape, scene.dtype.itemsize, at_worst=True) > available_memory()


def _write(result: FusionResult, scene: Scene, outputs: Sequence[Path]) -> None:
    """The image comes first, so that Ctrl-C while its standard deviation is worked out loses nothing."""
    for path, name in zip(outputs, ("image", "std"), strict=False):
        if (layer := getattr(result, name)) is None:
            warnings.warn(f"{path} is not written: a standard deviation takes at least two draws", stacklevel=3)
        else:
            write_image(path, layer.masked_fill(~result.observed, torch.nan), scene.template)
